"""Solves the mixed system of Darcy flow, with iterative refinement.

Our own elimination comes first, since it is much faster and one analysis serves all permeabilities.
It does not pivot, so its solution counts only if each equation holds to rounding. MUMPS solves the
other systems: large or split ones, those of higher degree, and those with extreme contrasts.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from petsc4py import PETSc

from ..._errors import ToleranceError
from ..._parallel import explaining_options
from .. import kernels
from ..distributed_csr import DistributedCsr
from ..kernels.blocks import Block, Map
from . import choice, elimination
from .petsc_solver import options

PREFIX = "sepdes_darcy_"
_ROUNDING, _MOST_SOLVES = 2e-15, 8


def solver(matrix: DistributedCsr, tol: float) -> Map:
    """b ↦ matrix⁻¹ b, for one column. Each call computes the factors, and frees them again."""

    def solve(b: Block) -> Block:
        has_options = any(name.startswith(("darcy_ksp", "darcy_pc")) for name in options())
        x = None if has_options or matrix.comm.size > 1 else _by_elimination(matrix, b)
        return _by_petsc(matrix, b, tol) if x is None else x

    return solve


def _by_elimination(matrix: DistributedCsr, b: Block) -> Block | None:
    start, column, value = kernels.sparse_arrays(matrix.csr)
    is_link = np.repeat(matrix.diagonal() == 0, np.diff(start)) & (value != 0)
    if not (symbolic := _analyse(start.tobytes(), column.tobytes(), is_link.tobytes())):
        return None
    identity = scipy.sparse.eye_array(len(b), format="csr")
    if not (factors := elimination.eliminate(matrix, symbolic, identity, 0.0, is_symmetric=True)):
        return None
    x, residual, sizes = np.zeros_like(b), b, abs(matrix)
    for _ in range(_MOST_SOLVES):
        x += factors(residual)
        residual = matrix.multiply(x, -1.0, [(1, b)])
        # Where the water stands still, the fluxes are rounding errors themselves.
        terms = sizes @ (abs(x) + _ROUNDING * abs(x).max()) + abs(b)
        if (abs(residual) <= _ROUNDING * terms).all():
            return x
    return None


@functools.lru_cache(1)
def _analyse(starts: bytes, columns: bytes, is_link: bytes) -> elimination.SymbolicFactors | None:
    """Finds an order without zero pivots, if there is one pressure to a cell and factors are cheap.

    The links are the entries in the rows of the pressures. A tree of fluxes joins each cell to an
    open boundary, and each pressure follows the flux that leads there. The tree takes the earliest
    fluxes that it can, so that the pressures add little fill.
    """
    start, column = (np.frombuffer(array, np.int32).copy() for array in (starts, columns))
    n, links = len(start) - 1, np.frombuffer(is_link, bool)
    pattern = scipy.sparse.csr_array((np.ones(len(column)), column, start), (n, n))
    pattern = pattern + pattern.T
    pressures, fluxes = np.repeat(np.arange(n), np.diff(start))[links], column[links]
    cells_of_flux = np.bincount(fluxes, minlength=n)
    if cells_of_flux.max() > 2 or choice.factor_fill(DistributedCsr(pattern)) is None:
        return None
    others = np.setdiff1d(np.arange(n), pressures)
    place = np.zeros(n)
    place[others[elimination.dissection_order(pattern[others][:, others])]] = 1 + np.arange(
        len(others)
    )

    # Node n of the graph is all that lies beyond the open boundaries.
    outlets = np.flatnonzero(cells_of_flux == 1)
    ends = np.append(fluxes, outlets), np.append(pressures, np.full(len(outlets), n))
    graph = scipy.sparse.coo_array((place[ends[0]], ends), (n + 1, n + 1)).tocsr()
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    parents = scipy.sparse.csgraph.breadth_first_order(tree, n, directed=False)[1][pressures]
    if (parents < 0).any():
        return None
    place[pressures] = place[parents] + 0.5
    return elimination.in_order(pattern, np.argsort(place).astype(np.int32))


def _by_petsc(matrix: DistributedCsr, b: Block, tol: float) -> Block:
    A, ksp = matrix.to_petsc(matrix.comm), PETSc.KSP().create(matrix.comm)
    (x, load), (residual, correction) = A.createVecs(), A.createVecs()
    try:
        _set_up(ksp, A)
        x.array[:], load.array[:], residual.array[:] = 0, b[:, 0], b[:, 0]
        for _ in range(3):
            ksp.solve(residual, correction)
            x.axpy(1, correction)
            A.mult(x, residual)
            residual.aypx(-1, load)
        reason, error = ksp.getConvergedReason(), residual.norm()
        if reason < 0 or not error <= tol * load.norm():
            raise ToleranceError(
                f"The Darcy solver failed (KSPConvergedReason {reason}, residual {error:.1e} "
                f"of {load.norm():.1e}). Check that the pressures are finite and the contrast "
                "of permeabilities is below 1e12, or choose another solver "
                f"with the PETSc options -{PREFIX}ksp_type and -{PREFIX}pc_type."
            )
        return np.array(x.array_r[:, None])
    finally:
        for item in (ksp, A, x, load, residual, correction):
            item.destroy()


def _set_up(ksp: PETSc.KSP, A: PETSc.Mat) -> None:
    ksp.setOptionsPrefix(PREFIX)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    given = PETSc.Options(PREFIX)
    if "mat_mumps_icntl_14" not in given:
        given["mat_mumps_icntl_14"] = 100  # Room for the pivoting that the zero block needs.
    with explaining_options(PREFIX):
        ksp.setFromOptions()
        ksp.setUp()
