"""Solves by BiCGStab in the lowest precision that converges, refined by the true residual."""

import functools
import threading

import numpy as np
from petsc4py import PETSc

from ..._errors import ToleranceError
from .. import kernels
from ..distributed_csr import DistributedCsr
from ..kernels.bicgstab import IluBiCgStab
from ..kernels.blocks import Block, FusedMap, Map, WeightedBlocks
from .petsc_solver import PetscSolver
from .sparse_lu import factorise

# The precisions in the order in which they are tried, and how far one pass shrinks a residual.
PRECISIONS: dict[np.dtype, float] = {np.dtype(np.float32): 3e-6, np.dtype(np.float64): 1e-9}
PASSES = 8
ITERATIONS = 500  # Of one pass. Flat cells and high contrasts can take more, and factors then win.
HUGE_ROWS = 150_000  # Factors of so many rows take gigabytes, so it iterates longer.
ROUNDING = 4 * np.finfo(float).eps


class RefinedBiCgStab:
    """matrix⁻¹ right, on one rank, for a positive diagonal. Factors take over where it fails.

    Residuals r are measured as √Σ r²/m, with m the diagonal of `right`, or else of the matrix. With
    a mass matrix M on the right, that is the L² norm of M⁻¹r but for a factor that depends on the
    element alone. So it bounds the error of (M + γK)⁻¹M on any mesh, unless that amplifies: two
    power iterations say by how much, and the residuals are made that much smaller.
    """

    def __init__(self, matrix: DistributedCsr, right: DistributedCsr | None) -> None:
        self._weights = weights = (right or matrix).diagonal() ** -0.5
        self._matrix = matrix.scaled(weights)
        self._right = right.scaled(weights) if right else matrix.diagonal_of(weights)
        self._direct = functools.cache(functools.partial(direct_fallback, matrix))
        self._lock = threading.Lock()
        self._kernel = functools.cache(functools.partial(IluBiCgStab, matrix.csr, weights))
        # One trial drops the precisions that fail, so that no path depends on those before it.
        self._precisions, self._gain = list(PRECISIONS.items()), 1.0
        v = weights[:, None] * np.random.default_rng(0).random((len(weights), 1))
        trial = self._right @ v
        while self._precisions:
            x, failed = self._refine(trial, _norms(trial), 1e-12, *self._precisions[0])
            if not failed.any():
                break
            del self._precisions[0]
        if right and self._precisions:
            sizes = [_norms(self._right @ y)[0] for y in (v, x, self._product(1e-4, x))]
            self._gain = max(1.0, sizes[1] / sizes[0], sizes[2] / sizes[1])

    def within(self, tol: float) -> FusedMap:
        return functools.partial(self._product, tol)

    def _product(
        self,
        tol: float,
        b: Block,
        scale: float = 1.0,
        plus: WeightedBlocks = (),
        out: Block | None = None,
    ) -> Block:
        load = self._right @ b
        size = _norms(load)
        # Squares must neither vanish nor overflow. A path that has blown up stays NaN.
        unit: float | np.ndarray = 1.0
        if (extreme := ~((size > 1e-100) & (size < 1e100))).any():
            top = np.abs(load).max(axis=0)
            unit = np.where(np.isfinite(top), np.where(extreme & (top > 0), top, 1), np.nan)
            size = _norms(load := np.nan_to_num(load / unit))
        x = self._solve(load, size, tol / self._gain, 0)
        return kernels.combine([(scale * unit, x), *plus], out)

    def _solve(self, load: Block, size: np.ndarray, tol: float, attempt: int) -> Block:
        if attempt == len(self._precisions):
            with self._lock:
                direct = self._direct()
            return direct(load / self._weights[:, None])
        x, failed = self._refine(load, size, tol, *self._precisions[attempt])
        if failed.any():
            x[:, failed] = self._solve(load.compress(failed, 1), size[failed], tol, attempt + 1)
        return x

    def _refine(
        self, load: Block, size: np.ndarray, tol: float, real: np.dtype, reach: float
    ) -> tuple[Block, np.ndarray]:
        """The solution, and which paths missed `tol`. Each stops whatever the others do."""
        x, residual, target = kernels.empty(*load.shape), load, tol / 4 * size
        x.fill(0)
        error, active, failed = size, size > 0, np.zeros(len(size), bool)
        limit = ITERATIONS * (40 if len(load) >= HUGE_ROWS and real == np.float64 else 1)
        for passes in range(PASSES):
            # The kernel measures in another norm, so it aims lower.
            wanted = np.minimum(0.5 * target[active] / error[active], 0.2)
            reduction = np.zeros(len(size))
            reduction[active] = np.maximum(wanted, reach)
            failed |= self._kernel(real).improve(x, residual, size, reduction, limit)
            residual = self._matrix.multiply(x, -1.0, [(1, load)], residual if passes else None)
            error = size = _norms(residual)
            if passes > 1 and (active & (error > target)).any():
                # No solver gets below the rounding errors of each row, as on a very stiff step.
                error = _norms(np.maximum(np.abs(residual) - self._rounding @ np.abs(x), 0))
            failed |= ~np.isfinite(error)
            active &= ~failed & (error > target)
            if not active.any():
                break
        return x, failed | active

    @functools.cached_property
    def _rounding(self) -> DistributedCsr:
        return ROUNDING * abs(self._matrix)


def direct_fallback(matrix: DistributedCsr) -> Map:
    """On a large matrix, MUMPS is much faster than SuperLU."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return factorise(matrix)
    try:
        solve = PetscSolver(matrix, 0.0, True)
        solve(np.zeros((matrix.shape[0], 1)))
    except (PETSc.Error, ToleranceError) as error:
        raise ToleranceError(
            f"The iteration fails on a matrix of {matrix.shape[0]:,} rows, and so does MUMPS: it "
            "is singular, or its factors do not fit. Use a smaller dt, or upwinding where "
            "advection dominates."
        ) from error
    return solve


def _norms(block: Block) -> np.ndarray:
    return np.sqrt(kernels.dots([block], block)[0])
