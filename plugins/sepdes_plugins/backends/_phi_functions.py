"""The scalar functions φ_k and ψ_k that a polynomial approximates, and how their errors add up."""

from dataclasses import dataclass
from math import factorial

import numpy as np

import sepdes_fenicsx as sx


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
class PhiFunctions:
    """The functions that a substep needs: φ_k for k < `vectors`, then ψ_k for k < `moments`."""

    vectors: int
    moments: int
    substeps: int

    def __call__(self, z: np.ndarray) -> np.ndarray:
        phis = phi(z, self.vectors)
        return np.concatenate([phis, sx.psi(z, self.moments)]) if self.moments else phis

    def tolerance(self, operator: sx.Operator, tol: float) -> float:
        """The `size` of the errors on the numerical range that keeps the whole within `tol`."""
        return tol / (self._error_count * (1 if operator.symmetric else 1 + np.sqrt(2)))

    def size(self, errors: np.ndarray) -> float:
        """Combines the errors (functions × points) into one number.

        The moments of all substeps together are no larger, in the 2-norm, than those of the step.
        """
        if not self.moments:
            return np.abs(errors).max()
        phis, psis = np.abs(errors[: self.vectors]), np.abs(errors[self.vectors :])
        return phis.max() + np.sqrt(self.moments * (psis**2).sum(axis=0).max()) / self._error_count

    def columns(self, vectors: int, moments: int) -> list[int]:
        """The functions that a call with so many of each uses."""
        return [*range(vectors), *range(self.vectors, self.vectors + moments)]

    @property
    def weights(self) -> np.ndarray:
        """How often the error of each φ_k counts in that of the whole step."""
        return np.array([self.substeps, *[1] * (self.vectors - 1)])

    @property
    def _error_count(self) -> int:
        """How many errors add up in a step. Those of vectors after the first count once in all."""
        return self.substeps + self.vectors - 1
