import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

import sepdes_fenicsx as sx

from ._growth import bounded_range, tightened
from ._moments import Convolution
from ._shift_invert import ShiftInvert
from ._substeps import Functions, check_count, in_substeps

MAX_DEGREE = 48
GAMMAS = np.geomspace(0.03, 0.25, 18).tolist()
MOMENT_GAMMAS = np.geomspace(0.008, 0.25, 18).tolist()  # High moments peak far from 0.


class Rational(sx.Backend):
    """Shift-and-invert: a polynomial in (I − γ dt A)⁻¹, whose degree is free of the mesh width.

    It is a fixed Chebyshev series where that is provably accurate on the numerical range, as for
    every symmetric A, and otherwise an Arnoldi projection with an error estimate.
    """

    def bind(self, operator: sx.Operator, dt: float) -> "Chebyshev | ShiftInvert":
        return Chebyshev.plan(operator, dt, self.tol) or ShiftInvert(operator, dt, self.tol)

    def bind_convolution(self, operator: sx.Operator, dt: float, moments: int) -> Convolution:
        series = Chebyshev.plan(operator, dt, self.tol, moments)
        return series or super().bind_convolution(operator, dt, moments)


@dataclass(frozen=True)
class Series:
    """Function k ≈ Σ_j coefficients[j, k] T_j(slope · w + offset), with w = 1/(1 − γz)."""

    functions: Functions
    gamma: float
    slope: float
    offset: float
    coefficients: np.ndarray


class Chebyshev:
    """One pass of Clenshaw's sum serves all vectors and moments."""

    def __init__(
        self, operator: sx.Operator, dt: float, tol: float, moments: int, substeps: int
    ) -> None:
        self._operator, self._tol, self._moments = operator, tol, moments
        self._substeps, self._dt = substeps, dt / substeps
        # Off the real axis, the bounds for a shorter step are sharper.
        whole = operator.symmetric or substeps == 1
        z = operator.numerical_range(dt if whole else self._dt)
        self._range = z / substeps if whole else z
        self._series = functools.cache(self._best)
        self._arnoldi = functools.cache(functools.partial(ShiftInvert, operator, dt, tol))

    @classmethod
    def plan(
        cls, operator: sx.Operator, dt: float, tol: float, moments: int = 0
    ) -> "Chebyshev | None":
        """The propagator, if some series is accurate on the whole numerical range.

        Without moments, Arnoldi's process is cheaper than substeps that advection forces.
        """
        growth = bounded_range(operator, dt).real.max()
        substeps = max(1, math.ceil(growth))  # Growth must stay well below the pole.
        most = substeps if operator.symmetric else 1 + 2 * moments
        while substeps <= most:
            found = cls(operator, dt, tol, moments, substeps)
            if moments and growth > 1 and found._series(2, moments):
                # A high moment's errors grow with the mode, though its own response does not.
                found = cls(operator, dt, tightened(tol, operator, found), moments, substeps)
            if found._series(2, moments):
                return found
            substeps = math.ceil(1.5 * substeps)
        return None

    def cost(self) -> float:
        """The estimated time of a call, in the unit of Operator.apply_cost."""
        series = self._required()
        solve = self._operator.resolvent_cost(series.gamma * self._dt)
        return self._substeps * (len(series.coefficients) - 1) * (solve + 8 + 2 * self._moments)

    def __call__(self, *vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        check_count(moments, self._moments)
        series = self._series(max(len(vectors), 2), self._moments if moments else 0)
        if series is None:  # The plan was made for two vectors, and more share the tolerance.
            out = self._arnoldi()(*vectors)
            return out + self(np.zeros_like(out), moments=moments) if moments else out
        accuracy = max(self._tol / (30 * self._substeps), 1e-14)
        resolvent = self._operator.resolvent(series.gamma * self._dt, accuracy)
        coefficients = series.coefficients[:, series.functions.columns(len(vectors), len(moments))]

        def clenshaw(*w: sx.Block) -> sx.Block:
            b = sx.combine(list(zip(coefficients[-1], w, strict=True)))
            older = None
            for j in range(len(coefficients) - 2, -1, -1):
                twice = 2 if j else 1
                terms = [(twice * series.offset, b), *zip(coefficients[j], w, strict=True)]
                terms += [] if older is None else [(-1, older)]
                b, older = resolvent(b, twice * series.slope, terms, out=older), b
            return b

        return in_substeps(clenshaw, self._substeps, vectors, moments)

    def _required(self) -> Series:
        series = self._series(2, self._moments)
        assert series is not None
        return series

    def _best(self, vectors: int, moments: int) -> Series | None:
        functions = Functions(vectors, moments, self._substeps)
        tol = functions.tolerance(self._operator, self._tol)
        z = self._range
        z = np.concatenate([[0], z[:: 4 if np.isrealobj(z) else 2], z[-1:]])
        series = functools.partial(_series, functions, self._range.real, z, functions(z), tol)
        # Other calls reuse the shift, and so the factors, if they can.
        gammas = [] if (vectors, moments) == (2, self._moments) else [[self._required().gamma]]
        for choices in [*gammas, MOMENT_GAMMAS if moments else GAMMAS]:
            if found := [one for gamma in choices if (one := series(gamma))]:
                return min(found, key=lambda one: len(one.coefficients))
        return None


def _series(
    functions: Functions,
    extent: np.ndarray,
    z: np.ndarray,
    wanted: np.ndarray,
    tol: float,
    gamma: float,
) -> Series | None:
    """The shortest truncation within `tol` on z, made exact at 0 to keep constants and mass."""
    low, high = 1 / (1 - gamma * min(extent.min(), -1e-3)), 1 / (1 - gamma * extent.max())
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    nodes = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    values = functions((1 - slope / (nodes - offset)) / gamma)
    coefficients = scipy.fft.dct(values).T[: MAX_DEGREE + functions.moments // 2 + 1] / 256
    coefficients[0] /= 2

    x = slope / (1 - gamma * z) + offset
    error, older, basis = wanted, x, np.ones_like(x)
    for degree, c in enumerate(coefficients):
        error = error - np.outer(c, basis)
        if degree and functions.size(error - error[:, :1]) <= 0.98 * tol:
            coefficients[0] += error[:, 0].real
            return Series(functions, gamma, slope, offset, coefficients[: degree + 1])
        if np.abs(basis).max() > 1e20:
            break
        older, basis = basis, 2 * x * basis - older
    return None
