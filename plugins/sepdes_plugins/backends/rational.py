import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

import sepdes_fenicsx as sx

from ._growth import bounded_range
from ._shift_invert import ShiftInvert
from ._substeps import in_substeps, phi, scalar_tolerance

MAX_DEGREE = 48


class Rational(sx.Backend):
    """Shift-and-invert: a polynomial in (I − γ dt A)⁻¹, whose degree is free of the mesh width.

    It is a fixed Chebyshev series where that is provably accurate on the numerical range, as for
    every symmetric A, and otherwise an Arnoldi projection with an error estimate.
    """

    def bind(self, operator: sx.Operator, dt: float) -> "Chebyshev | ShiftInvert":
        return Chebyshev.plan(operator, dt, self.tol) or ShiftInvert(operator, dt, self.tol)


@dataclass(frozen=True)
class Series:
    """φ_k(z) ≈ Σ_j coefficients[j, k] T_j(slope · w + offset), with w = 1/(1 − γz)."""

    gamma: float
    slope: float
    offset: float
    coefficients: np.ndarray


class Chebyshev:
    def __init__(self, operator: sx.Operator, dt: float, tol: float) -> None:
        self._operator, self._tol = operator, tol
        z = bounded_range(operator, dt)
        self._substeps = max(1, math.ceil(z.real.max()))  # Growth must stay well below the pole.
        self._range, self._dt = z / self._substeps, dt / self._substeps
        self._series = functools.cache(self._best)
        self._arnoldi = functools.cache(functools.partial(ShiftInvert, operator, dt, tol))

    @classmethod
    def plan(cls, operator: sx.Operator, dt: float, tol: float) -> "Chebyshev | None":
        """The propagator, if some series is accurate on the whole numerical range."""
        propagator = cls(operator, dt, tol)
        affordable = operator.symmetric or propagator._substeps == 1
        return propagator if affordable and propagator._series(2) else None

    def cost(self) -> float:
        """The estimated time of a call, in the unit of Operator.apply_cost."""
        series = self._required(2)
        solve = self._operator.resolvent_cost(series.gamma * self._dt)
        return self._substeps * (len(series.coefficients) - 1) * (solve + 8)

    def __call__(self, *vectors: sx.Block) -> sx.Block:
        series = self._series(max(len(vectors), 2))
        if series is None:  # The plan was made for two vectors, and more share the tolerance.
            return self._arnoldi()(*vectors)
        accuracy = max(self._tol / (30 * self._substeps), 1e-14)
        resolvent = self._operator.resolvent(series.gamma * self._dt, accuracy)

        def clenshaw(*w: sx.Block) -> sx.Block:
            b = sx.combine(list(zip(series.coefficients[-1], w, strict=False)))
            older = None
            for j in range(len(series.coefficients) - 2, -1, -1):
                twice = 2 if j else 1
                terms = [(twice * series.offset, b), *zip(series.coefficients[j], w, strict=False)]
                terms += [] if older is None else [(-1, older)]
                b, older = resolvent(b, twice * series.slope, terms, out=older), b
            return b

        return in_substeps(clenshaw, self._substeps, vectors)

    def _required(self, count: int) -> Series:
        if series := self._series(count):
            return series
        raise sx.ToleranceError(
            f"The backend 'rational' cannot reach tol = {self._tol:g} with {count} vectors. "
            "Use a larger tol or the backend 'krylov'."
        )

    def _best(self, count: int) -> Series | None:
        tol = scalar_tolerance(self._operator, self._tol, count, self._substeps)
        # More vectors reuse the shift, and so the factors, if they can.
        gammas = [[self._required(2).gamma]] if count > 2 else []
        for choices in [*gammas, np.geomspace(0.03, 0.25, 18).tolist()]:
            found = [s for gamma in choices if (s := _series(self._range, gamma, count, tol))]
            if found:
                return min(found, key=lambda series: len(series.coefficients))
        return None


def _series(z: np.ndarray, gamma: float, count: int, tol: float) -> Series | None:
    """The shortest truncation within `tol` on z, made exact at 0 to keep constants and mass."""
    low, high = 1 / (1 - gamma * min(z.real.min(), -1e-3)), 1 / (1 - gamma * z.real.max())
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    nodes = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    values = phi((1 - slope / (nodes - offset)) / gamma, count)
    coefficients = scipy.fft.dct(values).T[: MAX_DEGREE + 1] / 256
    coefficients[0] /= 2

    z = np.concatenate([[0], z[:: 4 if np.isrealobj(z) else 2], z[-1:]])
    x = slope / (1 - gamma * z) + offset
    error, older, basis = phi(z, count), x, np.ones_like(x)
    for degree, c in enumerate(coefficients):
        error = error - np.outer(c, basis)
        if degree and np.abs(error - error[:, :1]).max() <= 0.98 * tol:
            coefficients[0] += error[:, 0].real
            return Series(gamma, slope, offset, coefficients[: degree + 1])
        if np.abs(basis).max() > 1e20:
            break
        older, basis = basis, 2 * x * basis - older
    return None
