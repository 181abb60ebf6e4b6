"""The operator A = −M⁻¹K as backends see it. It is never formed and never inverted."""

import functools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from .._parallel import total
from . import kernels, solvers
from .kernels import Block, Terms
from .matrix import Matrix

# Normals of the lines that fence in the numerical range: dense where diffusion makes it slender.
_ANGLES = np.array([0.2, 0.5, 0.9, 1.2, 1.4, 1.5, np.pi / 2, 2.2, 2.7])


class Operator:
    """A = −M⁻¹K, for a symmetric positive definite `mass` M and any `stiffness` K.

    `remainder` is K less a symmetric positive semi-definite part, if one is known: it sharpens
    the bound on growth. On a split mesh every method is collective.
    """

    per_path = False
    """Whether A differs between the paths of a block. Then only apply, inner and norm work."""

    def __init__(self, mass: Matrix, stiffness: Matrix, remainder: Matrix | None = None) -> None:
        self.mass, self.stiffness, self._remainder = mass, stiffness, remainder
        self.comm: MPI.Intracomm = mass.comm
        self.rows, self.size = mass.csr.shape
        self._resolvents: dict[tuple[float, float], Callable[..., Block]] = {}
        self._growths: dict[float, float] = {}
        self._slopes: dict[float, float] = {}

    @property
    def symmetric(self) -> bool:
        """Whether A is self-adjoint in the inner product of M."""
        return self.stiffness._is_symmetric

    def apply(self, x: Block, scale: float = 1.0, plus: Terms = ()) -> Block:
        """scale · A x + Σ weight · block over the pairs in `plus`."""
        if self.mass._is_diagonal:
            return self._scaled.multiply(x, -scale, plus)
        return self._solve_mass(self.stiffness @ x, -scale, plus)

    def resolvent(self, gamma: float, tol: float = 1e-12) -> Callable[..., Block]:
        """The function v ↦ (I − γA)⁻¹v, with `scale`, `plus` and `out` as in Matrix.multiply.

        Its factors are computed once.
        """
        if (gamma, tol) not in self._resolvents:
            self._resolvents[gamma, tol] = self._factorise(gamma, tol)
        return self._resolvents[gamma, tol]

    def inner(self, blocks: Sequence[Block], y: Block) -> np.ndarray:
        """The L² inner products xᵀMy of each block x with y, blocks × paths."""
        return total(self.comm, kernels.dots(blocks, self.mass @ y))

    def norm(self, x: Block) -> np.ndarray:
        """The L² norm of each path."""
        return np.sqrt(np.abs(self.inner([x], x)[0]))

    def numerical_range(self, dt: float) -> np.ndarray:
        """Points z on the upper half of a convex curve around 0 and the numerical range of dt·A.

        For analytic f, ‖f(dt·A)‖ ≤ C max |f(z)|, with C = 1 if A is symmetric and otherwise
        1 + √2 (Crouzeix and Palencia, 2017). The points are dense enough for degree 500.
        """
        left, right = -dt * self._decay_bound, dt * self._growth(dt)
        width = max(right - left, 1e-100)
        depth = width * np.sin(np.linspace(0, np.pi / 2, 2001)) ** 2
        x = right - np.union1d(depth, np.geomspace(1e-3 * min(width, 1), width, 400))
        if self.symmetric:
            return x
        heights = (dt * self._supports - np.outer(x, np.cos(_ANGLES))) / np.sin(_ANGLES)
        y, side = heights.min(axis=1).clip(0), np.linspace(0, 1, 200)
        # Gershgorin's height grows as the mesh is refined, though diffusion keeps the tip narrow.
        if y.max() > 0.5 and width > 40 and self._fill is not None:
            apex = right + 4
            y = np.minimum(y, self._slope(apex / dt) * (apex - x))
        return np.concatenate([x[0] + 1j * y[0] * side, x + 1j * y, x[-1] + 1j * y[-1] * side])

    def apply_cost(self) -> float:
        """The estimated time of `apply`, in multiply-adds per unknown."""
        return self._entries + (0 if self.mass._is_diagonal else self._solve_cost(1.0))

    def resolvent_cost(self, gamma: float) -> float:
        """The estimated time of one call of `resolvent(gamma)`, in the unit of `apply_cost`."""
        return self._entries + self._solve_cost(1 + gamma * self._decay_bound / 4)

    def _factorise(self, gamma: float, tol: float = 1e-12) -> Callable[..., Block]:
        shifted = self.mass._like(self.mass.csr + gamma * self.stiffness.csr)
        return solvers.choose(shifted, tol, self.mass)

    def _growth(self, dt: float) -> float:
        """A bound on the rate of growth that is sharp on the time scale dt."""
        if dt not in self._growths:
            bound = self._growth_bound
            sharp = bound if bound * dt < 0.25 else min(bound, self._abscissa(0.05 / dt))
            self._growths[dt] = max(sharp, 0.0)
        return self._growths[dt]

    def _slope(self, apex: float) -> float:
        """A κ with |Im z| ≤ κ (apex − Re z) on the numerical range.

        It is the norm of B⁻¹N in the inner product of B = apex·M + S, where K = S + N is split
        into its symmetric and skew parts.
        """
        if apex not in self._slopes:
            K, transposed = self.stiffness, self.stiffness._transposed().csr
            B = K._like(apex * self.mass.csr + (K.csr + transposed) / 2)
            N, solve = K._like((K.csr - transposed) / 2), B.solver(1e-9)
            square = solvers.top_eigenvalue(
                lambda v: -solve(N @ solve(N @ v)),
                B.__matmul__,
                self.rows,
                self.comm,
                lambda top: 0.05 * top,
            )
            self._slopes[apex] = 1.05 * np.sqrt(square)
        return self._slopes[apex]

    def _solve_cost(self, condition: float) -> float:
        if self._fill is not None:
            # The panels run faster than sparse rows; PETSc, one path at a time, slower.
            return 8 + self._fill * (0.8 if self.comm.size == 1 else 3)
        iterations = 20 + 8 * np.sqrt(condition)
        return iterations * (self._entries + 16) * (1 if self.symmetric else 6)

    @functools.cached_property
    def _fill(self) -> float | None:
        return solvers.factor_fill(self.mass._like(abs(self.mass.csr) + abs(self.stiffness.csr)))

    @functools.cached_property
    def _entries(self) -> float:
        return 4 + self.comm.allreduce(self.stiffness.csr.nnz) / self.size

    @functools.cached_property
    def _scaled(self) -> Matrix:
        return self.stiffness._scale_rows(1 / self.mass.diagonal())

    @functools.cached_property
    def _solve_mass(self) -> Callable[..., Block]:
        return solvers.choose(self.mass, 1e-12)

    def _support(self, K: Matrix, angles: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each angle θ, Gershgorin's bound on Re(exp(−iθ) z) over the range of −M⁻¹K."""
        transposed = K._transposed().csr
        parts = (K.csr + transposed) / 2 + 1j * (K.csr - transposed) / 2
        diagonal, bounds = K.diagonal(), []
        for angle in angles:
            sizes = parts.real.copy()
            sizes.data = np.hypot(np.cos(angle) * parts.data.real, np.sin(angle) * parts.data.imag)
            centre = -np.cos(angle) * diagonal
            discs = centre - np.abs(centre) + K._row_sums(sizes)
            bounds.append(K._largest(discs / self.mass.diagonal()))
        return np.maximum(bounds, 0) / self.mass.scaled_spectrum[0]

    @functools.cached_property
    def _decay_bound(self) -> float:
        return float(self._support(self.stiffness, [np.pi])[0])

    @functools.cached_property
    def _growth_bound(self) -> float:
        parts = filter(None, (self.stiffness, self._remainder))
        return min(float(self._support(K, [0.0])[0]) for K in parts)

    @functools.cached_property
    def _supports(self) -> np.ndarray:
        bounds = self._support(self.stiffness, _ANGLES)
        if self._remainder is not None:
            facing_right = np.cos(_ANGLES) >= 0
            sharper = self._support(self._remainder, _ANGLES[facing_right])
            bounds[facing_right] = np.minimum(bounds[facing_right], sharper)
        return bounds

    def _abscissa(self, accuracy: float) -> float:
        """The largest Re ⟨Av, v⟩ / ⟨v, v⟩, rounded up, by shift-and-invert Lanczos."""
        shift = 1.01 * self._growth_bound + accuracy
        # From a far shift the iteration may not converge, but it does give a nearer one.
        while accuracy < (bound := self._abscissa_below(shift, accuracy)) < shift / 1000:
            shift = 4 * bound
        return bound

    def _abscissa_below(self, shift: float, accuracy: float) -> float:
        K, mass = self.stiffness, self.mass
        solve = mass._like(shift * mass.csr + (K.csr + K._transposed().csr) / 2).solver(1e-9)
        top = solvers.top_eigenvalue(
            lambda v: solve(mass @ v),
            mass.__matmul__,
            self.rows,
            self.comm,
            lambda top: top**2 * max(accuracy, 1e-3 * abs(shift - 1 / top)),
        )
        return shift - 1 / top


class PerPathOperator(Operator):
    """A + J, where J differs from path to path."""

    per_path = True

    def __init__(self, fixed: Operator, jacobian: Callable[[Block], Block]) -> None:
        self._fixed, self._jacobian = fixed, jacobian
        self.mass, self.comm, self.rows, self.size = fixed.mass, fixed.comm, fixed.rows, fixed.size

    def apply(self, x: Block, scale: float = 1.0, plus: Terms = ()) -> Block:
        return self._fixed.apply(x, scale, [(scale, self._jacobian(x)), *plus])
