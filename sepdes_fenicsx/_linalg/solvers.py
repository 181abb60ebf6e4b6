"""Linear solvers for blocks of right-hand sides, and the choice between them."""

import functools

import numpy as np
import scipy.sparse

from .._parallel import largest
from . import kernels
from .factors import factor_fill, factorise, singular, substitution
from .kernels import Block, Map, Product
from .ksp import PETSC, Ksp, options
from .rows import Rows


def choose(matrix: Rows, tol: float, right: Rows | None = None) -> Product:
    """(b, scale, plus, out) ↦ scale · matrix⁻¹ right b + Σ weight · block, like Matrix.multiply."""
    whole, solve = matrix.comm.size == 1, None
    if matrix.is_diagonal:
        diagonal = matrix.diagonal()
        if not diagonal.all():
            raise singular()
        if right is None:
            return Rows(scipy.sparse.diags_array(1 / diagonal)).multiply
        return right.scaled(1 / diagonal).multiply
    if whole:
        before = (
            scipy.sparse.eye_array(matrix.shape[0], format="csr") if right is None else right.csr
        )
        if scipy.sparse.tril(matrix.csr, -1).nnz == 0:
            return substitution(matrix.csr, before)
        if not any(key.startswith(("ksp", "pc")) for key in options()):
            if factor_fill(matrix) is not None:
                return factorise(matrix, before)
            if matrix.is_symmetric and (matrix.diagonal() > 0).all():
                solve = _ConjugateGradients(matrix, tol)
    return functools.partial(_scaled, solve or Ksp(matrix, tol, bool(factor_fill(matrix))), right)


def direct(matrix: Rows, tol: float, fields: int, wanted: int | None = None) -> Product:
    """As `choose`, for coupled `fields`, where iterations fail. The first `wanted` rows matter.

    Their orders differ, so pivoting would undo the ordering. Refinement makes up for its lack.
    """
    if matrix.is_diagonal:
        return choose(matrix, tol)
    left, right = matrix.balance(fields)
    matrix = matrix.between(left, right)
    identity = scipy.sparse.eye_array(matrix.shape[0], format="csr")
    b = matrix @ np.random.default_rng(matrix.comm.rank).random((matrix.shape[0], 1))
    for threshold in (0.0, 0.1):
        whole = matrix.comm.size == 1
        solve: Map = factorise(matrix, identity, threshold) if whole else Ksp(matrix, tol, True)
        x, changes = solve(b), list[float]()
        for _ in range(4):
            x += (correction := solve(b - matrix @ x))
            changes.append(largest(matrix.comm, abs(correction[:wanted])))
        if changes[0] < 1e-3 or not whole:
            break
    sweeps = sum(change > max(tol, 10 * changes[-1]) for change in changes)

    def refined(b: Block) -> Block:
        x = solve(b := left[:, None] * b)
        for _ in range(sweeps):
            x += solve(matrix.multiply(x, -1.0, [(1, b)]))
        return np.multiply(x, right[:, None], out=x)

    return functools.partial(_scaled, refined, None)


def _scaled(
    solve: Map,
    right: Rows | None,
    b: Block,
    scale: float = 1.0,
    plus: kernels.Terms = (),
    out: Block | None = None,
) -> Block:
    return kernels.combine([(scale, solve(b if right is None else right @ b)), *plus], out)


class _ConjugateGradients:
    """All paths at once, on the matrix scaled to a diagonal of ones. PETSc takes the hard cases."""

    def __init__(self, matrix: Rows, tol: float) -> None:
        scale = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
        self._scale, self._scaled = matrix.like(scale), matrix.like(scale @ matrix.csr @ scale)
        self._matrix, self._tol = matrix, tol
        self._fallback: Map | None = None

    def __call__(self, b: Block) -> Block:
        r = self._scale @ b
        x, p = np.zeros_like(r), r.copy()
        squares = kernels.dots([r], r)[0]
        target = self._tol**2 * squares
        for _ in range(2000):
            active = squares > target
            if not active.any():
                x[:, ~np.isfinite(squares)] = np.nan
                return self._scale @ x
            q = self._scaled @ p
            curvature = kernels.dots([p], q)[0]
            if (curvature[active] <= 0).any():
                break
            step = np.divide(squares, curvature, out=np.zeros_like(squares), where=active)
            kernels.combine([(1, x), (step, p)], out=x)
            kernels.combine([(1, r), (-step, q)], out=r)
            previous, squares = squares, kernels.dots([r], r)[0]
            turn = np.divide(squares, previous, out=np.zeros_like(squares), where=active)
            kernels.combine([(1, r), (turn, p)], out=p)
        with PETSC:
            self._fallback = self._fallback or Ksp(self._matrix, self._tol)
        return self._fallback(b)
