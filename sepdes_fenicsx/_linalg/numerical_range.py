"""Bounds on the numerical range of A = −M⁻¹K."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .distributed_csr import DistributedCsr
from .eigenvalue_bounds import gershgorin, top_eigenvalue
from .kernels.blocks import Block, Map
from .pencil_family import MassMatrix
from .schur import SchurComplement
from .solvers.setup import linear_solver

# Normals of the lines that enclose the numerical range: dense where diffusion makes it slender.
_ANGLES = np.array([0, 0.2, 0.5, 0.9, 1.2, 1.4, 1.5, np.pi / 2, 2.2, 2.7, np.pi])
# Of a curve's points, as shares of its width.
_DEPTHS = np.sin(np.linspace(0, np.pi / 2, 2001)) ** 2
_STEPS_PER_OCTAVE = 4  # Of the grid to which coarse bounds are rounded.
_SMALL_CURVE = 32  # Within this size, no approximation of exp needs a degree above 100.


class NumericalRange:
    """Bounds on the values ⟨Av, v⟩ / ⟨v, v⟩ of A = −M⁻¹K, each computed at its first use.

    `remainder` is K less a symmetric positive semi-definite part. It sharpens the bounds.
    A `coarse` curve is rounded outwards, so that similar operators have the very same one.
    """

    def __init__(
        self,
        mass: MassMatrix,
        K: DistributedCsr | SchurComplement,
        remainder: DistributedCsr | None,
        coarse: bool,
    ) -> None:
        self._mass, self._M, self._K, self._remainder = mass, mass.matrix, K, remainder
        self._coarse = coarse
        self._growths: dict[float, float] = {}
        self._slopes: dict[float, float] = {}

    @functools.cached_property
    def decay(self) -> float:
        """A bound on the rate of decay."""
        return float(self._supports[-1])

    @functools.cached_property
    def radius(self) -> float:
        """A bound on the size of the eigenvalues: ‖A‖ by Lanczos iteration, rounded up.

        Without symmetry it is √‖A²‖, which is sharper, and exact for a wave in any units.
        """
        K, solve = self._K, _solver(self._M, 1e-12)
        factors = [K, K] if K.is_symmetric else [K, K, *[K.T] * 2]

        def product(v: Block) -> Block:
            for factor in factors:
                v = solve(factor @ v)
            return v

        top = top_eigenvalue(product, self._M, lambda top: 0.005 * top)
        return 1.05 * max(top, 0) ** (1 / len(factors))

    def growth(self, dt: float) -> float:
        """A bound on the rate of growth that is sharp on the time scale dt."""
        if dt not in self._growths:
            bound = self._growth_bound
            sharp = bound if bound * dt < 0.25 else min(bound, self.abscissa(0.05 / dt))
            self._growths[dt] = max(sharp, 0.0)
        return self._growths[dt]

    def abscissa(self, accuracy: float) -> float:
        """The largest Re ⟨Av, v⟩ / ⟨v, v⟩, rounded up, by shift-and-invert Lanczos."""
        shift = 1.01 * self._growth_bound + accuracy
        # From a far shift the iteration may not converge, but it does give a nearer one.
        while accuracy < (bound := self._abscissa_below(shift, accuracy)) < shift / 1000:
            shift = 4 * bound
        return bound

    def curve(self, dt: float, can_solve: Callable[[], bool]) -> np.ndarray:
        """Points on the upper half of a convex curve around 0 and the range of dt·A."""
        left = -float(self._rounded(dt * self.decay))
        negligible = min(-left, 1) / 16
        right = float(self._rounded(dt * self.growth(dt), negligible))
        width = max(right - left, 1e-100)
        supports = self._rounded(dt * self._supports[1:-1], negligible).tolist()
        # A backend's plan takes time for each point, and a coarse curve's may serve a single step.
        stride = 5 if self._coarse and max(width, *supports) <= _SMALL_CURVE else 1
        x, y = _upper_boundary(right, width, tuple(supports), stride)
        if self._K.is_symmetric:
            return x.copy()
        side = np.linspace(0, 1, 200 // stride)
        # Gershgorin's height grows as the mesh is refined, though diffusion keeps the tip narrow.
        # A sharper tip takes a factorisation, which few steps repay only if the curve is high.
        if y.max() > (4 if self._coarse else 0.5) and width > 40 and can_solve():
            apex = right + 4
            y = np.minimum(y, self._rounded(self._slope(apex / dt)) * (apex - x))
        return np.concatenate([x[0] + 1j * y[0] * side, x + 1j * y, x[-1] + 1j * y[-1] * side])

    def _rounded(self, bounds: float | np.ndarray, least: float = 0.0) -> np.ndarray:
        """If coarse, the next values on a geometric grid that are at least `least`."""
        if not self._coarse:
            return np.asarray(bounds)
        octaves = np.log2(np.maximum(bounds, max(least, 1e-100)))
        return 2 ** (np.ceil(_STEPS_PER_OCTAVE * octaves) / _STEPS_PER_OCTAVE)

    def _slope(self, apex: float) -> float:
        """A κ with |Im z| ≤ κ (apex − Re z) on the numerical range.

        It is the norm of B⁻¹N in the inner product of B = apex·M + S, where K = S + N is split
        into its symmetric and skew parts.
        """
        if apex not in self._slopes:
            S, N = _symmetric_and_skew(self._K)
            B = S + apex * self._M
            solve = _solver(B, 1e-6)
            square = top_eigenvalue(lambda v: -solve(N @ solve(N @ v)), B, lambda top: 0.05 * top)
            self._slopes[apex] = 1.05 * np.sqrt(square)
        return self._slopes[apex]

    def _support(self, K: DistributedCsr | SchurComplement, angles: np.ndarray) -> np.ndarray:
        """For each angle θ, Gershgorin's bound on Re(exp(−iθ) z) over the range of −M⁻¹K."""
        if isinstance(K, SchurComplement):
            return np.array([(self._corners * np.exp(-1j * angle)).real.max() for angle in angles])
        return np.maximum(gershgorin(K, self._M.diagonal(), angles), 0) / self._mass.spectrum[0]

    @functools.cached_property
    def _corners(self) -> np.ndarray:
        """The upper corners of a rectangle around 0 and the range, by Lanczos iteration."""
        M, K = self._M, self._K
        (S, N), solve = _symmetric_and_skew(K), _solver(M, 1e-12)

        def radius(square: Map) -> float:
            return 1.05 * np.sqrt(max(top_eigenvalue(square, M, lambda top: 0.02 * top), 0))

        height = 0 if K.is_symmetric else radius(lambda v: -solve(N @ solve(N @ v)))
        width = radius(lambda v: solve(S @ solve(S @ v)))
        right = top_eigenvalue(lambda v: -solve(S @ v), M, lambda _: 0.005 * width)
        return np.array([-width, max(right, 0) + 0.01 * width]) + 1j * height

    @property
    def _growth_bound(self) -> float:
        return float(self._supports[0])

    @functools.cached_property
    def _supports(self) -> np.ndarray:
        bounds = self._support(self._K, _ANGLES)
        # Where the discs show no growth, the remainder's are seldom smaller.
        is_sharp = self._coarse and bounds[0] <= 1e-14 * bounds[-1]
        if self._remainder is not None and not is_sharp:
            facing_right = np.cos(_ANGLES) >= 0
            sharper = self._support(self._remainder, _ANGLES[facing_right])
            bounds[facing_right] = np.minimum(bounds[facing_right], sharper)
        return bounds

    def _abscissa_below(self, shift: float, accuracy: float) -> float:
        M, solve = self._M, _solver(_symmetric_and_skew(self._K)[0] + shift * self._M, 1e-9)
        top = top_eigenvalue(
            lambda v: solve(M @ v),
            M,
            lambda top: top**2 * max(accuracy, abs(shift - 1 / top) / 1e3),
        )
        return shift - 1 / top


@functools.lru_cache(64)
def _upper_boundary(
    right: float, width: float, supports: tuple[float, ...], stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points x and y under the lines of the `supports`, from the right end to the left."""
    near_tip = np.geomspace(1e-3 * min(width, 1), width, 400 // stride)
    x, angles = right - np.union1d(width * _DEPTHS[::stride], near_tip), _ANGLES[1:-1, None]
    heights = (np.array(supports)[:, None] - np.cos(angles) * x) / np.sin(angles)
    return x, heights.min(axis=0).clip(0)


def _symmetric_and_skew(
    K: DistributedCsr | SchurComplement,
) -> tuple[DistributedCsr | SchurComplement, DistributedCsr | SchurComplement]:
    transposed: Any = K.T
    return 0.5 * (K + transposed), 0.5 * (K - transposed)


def _solver(matrix: DistributedCsr | SchurComplement, tol: float) -> Map:
    if isinstance(matrix, SchurComplement):
        return matrix.solver(1e-9)
    return linear_solver(matrix, may_gather=False)(tol)
