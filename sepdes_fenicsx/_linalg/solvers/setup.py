"""Sets up the linear solver that `choose_solver` names, for blocks of right-hand sides."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..._errors import ToleranceError
from ..._parallel import global_sum
from ..block_transpose import BlockTranspose
from ..distributed_csr import DistributedCsr
from ..kernels.blocks import FusedMap, Map, as_fused_map
from . import choice, saddle_point, sparse_lu
from .petsc_solver import PetscSolver
from .refined_bicgstab import RefinedBiCgStab
from .refined_lu import refined_lu

type SolverByTolerance = Callable[[float], FusedMap]
"""For each tolerance, a solver with one matrix. They share what has been set up."""


def linear_solver(
    matrix: DistributedCsr,
    right: DistributedCsr | None = None,
    kind: choice.MatrixKind = "general",
    *,
    fields: int = 1,
    wanted_rows: int | None = None,
    may_gather: bool = True,
    names: set[str] | None = None,
) -> SolverByTolerance:
    """tol ↦ the product with matrix⁻¹ right. The solver's name is added to `names`. Collective.

    If only the first `wanted_rows` of a solution matter, the others may miss the tolerance.
    """
    _check(matrix)
    name = choice.choose_solver(matrix, kind, fields, may_gather)
    if names is not None and name != "gathered":
        names.add(name)

    def with_fixed_tolerance(make: Callable[[float], Map]) -> SolverByTolerance:
        def product(tol: float) -> FusedMap:
            solve = make(tol)
            return as_fused_map((lambda b: solve(right @ b)) if right else solve)

        return reusing_tighter(product)

    match name:
        case "diagonal":
            return _exact(_diagonal(matrix, right))
        case "triangular":
            return _exact(sparse_lu.triangular(matrix, right))
        case "sparse LU":
            return _exact(sparse_lu.factorise(matrix, right))
        case "BiCGStab":
            return RefinedBiCgStab(matrix, right).within
        case "refined LU":
            return with_fixed_tolerance(lambda tol: refined_lu(matrix, tol, fields, wanted_rows))
        case "saddle-point LU":
            return with_fixed_tolerance(lambda tol: saddle_point.solver(matrix, tol))
        case "gathered":
            transpose = BlockTranspose(matrix.comm, matrix.shape[0], fields)
            whole = functools.partial(
                linear_solver, transpose.matrix(matrix), None, kind, fields=fields, names=names
            )
            return with_fixed_tolerance(lambda tol: transpose.solver(lambda: whole()(tol)))
    direct = name == "PETSc LU" or (name == "PETSc options" and bool(choice.factor_fill(matrix)))
    return with_fixed_tolerance(lambda tol: PetscSolver(matrix, tol, direct))


def reusing_tighter(make: SolverByTolerance) -> SolverByTolerance:
    """For solvers whose tolerance is set once: one that is tight enough serves again."""
    made: dict[float, FusedMap] = {}

    def within(tol: float) -> FusedMap:
        if not any(known <= tol for known in made):
            made[tol] = make(tol)
        return made[max(known for known in made if known <= tol)]

    return within


def _exact(solve: FusedMap) -> SolverByTolerance:
    return lambda tol: solve


def _diagonal(matrix: DistributedCsr, right: DistributedCsr | None) -> FusedMap:
    if not (diagonal := matrix.diagonal()).all():
        raise sparse_lu.singular_matrix_error()
    right = right or DistributedCsr(scipy.sparse.eye_array(len(diagonal)))
    return right.scaled(1 / diagonal).multiply


def _check(matrix: DistributedCsr) -> None:
    """The kernels trust that it is square."""
    (height, width), bad = matrix.csr.shape, np.count_nonzero(~np.isfinite(matrix.csr.data))
    height, bad = global_sum(matrix.comm, [height, bad])
    if height != width:
        raise ValueError(f"A matrix to solve with must be square, but is {height:.0f} × {width}.")
    if bad:
        raise ToleranceError(
            "A matrix to solve with has entries that are infinite or NaN. Check its coefficients, "
            "and that their products with dt do not overflow."
        )
