"""Σ φ_k(Z) v_k is u(1) for u' = Z u + Σ_{k≥1} v_k t^(k−1)/(k−1)!, u(0) = v_0. So it can be cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import expm1, factorial

import numpy as np

import sepdes_fenicsx as sx

from ._growth import FINEST_TOL
from ._moments import restricted


def restart(u: sx.Block, vectors: Sequence[sx.Block], t: float, tau: float) -> list[sx.Block]:
    """The w_k with u(t + τ) = Σ φ_k(τZ) w_k, given u = u(t)."""
    if t == 0 and tau == 1:
        return [u, *vectors[1:]]
    return [u] + [
        sx.combine([(tau**k * t**j / factorial(j), v) for j, v in enumerate(vectors[k:])])
        for k in range(1, len(vectors))
    ]


def in_substeps(
    substep: Callable[..., sx.Block],
    count: int,
    vectors: Sequence[sx.Block],
    moments: Sequence[sx.Block] = (),
) -> sx.Block:
    """Σ φ_k(Z) v_k + Σ ψ_k(Z) g_k from `substep`, which does the same for Z / count."""
    u = vectors[0]
    for index in range(count):
        part = index / count, 1 / count
        u = substep(*restart(u, vectors, *part), *restricted(moments, *part))
    return u


def magnified(tol: float, growth: float) -> float:
    """`tol` over the mean factor by which a mode magnifies the errors of the substeps.

    The result need not grow with them, as at an unstable steady state.
    """
    return max(tol * growth / expm1(growth), FINEST_TOL) if growth > 1 else tol


def loosening(tight: float, tol: float) -> list[float]:
    """The tolerances to try in turn, since rounding may put the tight one out of reach."""
    return [tight, (tight * tol) ** 0.5, tol] if tight < tol else [tol]


def phi(z: np.ndarray, count: int) -> np.ndarray:
    """φ_0(z) to φ_{count−1}(z), stacked."""
    small = np.abs(z) < 2  # The recurrence would cancel there.
    near, far = np.where(small, z, 0), np.where(small, 1, z)
    values = [np.exp(z)]
    for k in range(1, count):
        series = np.polyval([1 / factorial(j + k) for j in range(24, -1, -1)], near)
        values.append(np.where(small, series, (values[-1] - 1 / factorial(k - 1)) / far))
    return np.array(values)


@dataclass(frozen=True)
class Functions:
    """φ_k for k < `vectors` and then ψ_k for k < `moments`, in each of the `substeps`.

    The first `zeros` vectors are zero, so their functions need not be accurate.
    """

    vectors: int
    moments: int
    substeps: int
    zeros: int = 0

    def __call__(self, z: np.ndarray) -> np.ndarray:
        phis = phi(z, self.vectors)
        return np.concatenate([phis, sx.psi(z, self.moments)]) if self.moments else phis

    def tolerance(self, operator: sx.Operator, tol: float) -> float:
        """The `size` of the errors on the numerical range that keeps the whole within `tol`."""
        return tol / (self._shares * (1 if operator.symmetric else 1 + np.sqrt(2)))

    def size(self, errors: np.ndarray) -> float:
        """One number for the errors, functions × points.

        The moments of all substeps together are no larger, in the 2-norm, than those of the step.
        """
        phis, psis = np.abs(errors[self.zeros : self.vectors]), np.abs(errors[self.vectors :])
        return phis.max() + np.sqrt(self.moments * (psis**2).sum(axis=0).max()) / self._shares

    def columns(self, vectors: int, moments: int) -> list[int]:
        """The functions that a call with so many of each uses."""
        return [*range(self.zeros, vectors), *range(self.vectors, self.vectors + moments)]

    @property
    def weights(self) -> np.ndarray:
        """How often the error of each φ_k counts in that of the whole step."""
        return np.array([self.substeps, *[1] * (self.vectors - 1)])

    @property
    def _shares(self) -> int:
        """In a substep, the vectors after the first are smaller by the number of substeps."""
        return self.substeps + self.vectors - self.zeros - 1


def check_count(moments: Sequence[sx.Block], bound: int) -> None:
    if len(moments) > bound:
        raise ValueError(
            f"This propagator takes up to {bound} moments, but got {len(moments)}. "
            "Pass their number to bind_convolution."
        )
