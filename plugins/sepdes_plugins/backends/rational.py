import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

import sepdes_fenicsx as sx

from . import _minimax
from ._growth import bounded_range, tightened
from ._mixer import Mixer
from ._moments import Convolution
from ._series import Series, shortest
from ._shift_invert import ShiftInvert
from ._substeps import Functions, check_count, in_substeps, loosening, magnified

LAST_TOL = 1e-7  # The last solve restores the mass, so its factors stay in double precision.
FACTORS = np.geomspace(1, 2, 25).tolist()  # A minimax fit wants a larger γ, and a precise one.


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


class Chebyshev:
    """One pass of Horner's sum serves all vectors and moments."""

    def __init__(
        self, operator: sx.Operator, dt: float, tol: float, moments: int, substeps: int
    ) -> None:
        self._operator, self._tol, self._moments = operator, tol, moments
        self._substeps, self._dt = substeps, dt / substeps
        # Off the real axis, the bounds for a shorter step are sharper.
        whole = operator.symmetric or substeps == 1
        z = operator.numerical_range(dt if whole else self._dt)
        self._range = z / substeps if whole else z
        self._series, self._mixer = functools.cache(self._best), Mixer()
        self._resolvents = functools.cache(self._stages)
        self._arnoldi = functools.cache(functools.partial(ShiftInvert, operator, dt, tol))

    @classmethod
    def plan(
        cls, operator: sx.Operator, dt: float, tol: float, moments: int = 0, most: float = math.inf
    ) -> "Chebyshev | None":
        """The propagator, if some series is accurate on the whole numerical range.

        Advection may force substeps, up to `most`. Beyond two for each moment, Arnoldi's process
        is cheaper.
        """
        growth = bounded_range(operator, dt).real.max()
        substeps = max(1, math.ceil(growth))  # Growth must stay well below the pole.
        most = substeps if operator.symmetric else max(1, min(most, 1 + 2 * moments))
        tight = magnified(tol, growth) if operator.symmetric and not moments else tol
        while substeps <= most:
            for aim in loosening(tight, tol):
                found = cls(operator, dt, aim, moments, substeps)
                if moments and growth > 1 and found._series(2, moments, 0):
                    # A high moment's errors grow with the mode, though its own response does not.
                    found = cls(operator, dt, tightened(tol, operator, found), moments, substeps)
                if found._series(2, moments, 0):
                    return found
            substeps = math.ceil(1.5 * substeps)
        return None

    def cost(self) -> float:
        """The estimated time of a call, in the unit of Operator.apply_cost."""
        series = self._required()
        solve = self._operator.resolvent_cost(series.gamma * self._dt)
        return self._substeps * len(series.nodes) * (solve + 8 + self._moments / 2)

    def __call__(self, *vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        check_count(moments, self._moments)
        zeros = 0 if moments else self._zeros(vectors)
        series = self._series(max(len(vectors), 2), self._moments if moments else 0, zeros)
        if series is None:  # The plan was made for two vectors, and more share the tolerance.
            out = self._arnoldi()(*vectors)
            return out + self(np.zeros_like(out), moments=moments) if moments else out
        resolvents = self._resolvents(series)
        differences = series.differences[:, series.functions.columns(len(vectors), len(moments))]
        stages = list(zip(resolvents, (-series.scale * series.nodes).tolist(), strict=True))

        def horner(*w: sx.Block) -> sx.Block:
            mixtures = self._mixer(differences[::-1], w, len(moments))
            y = sx.combine(next(mixtures))
            for (resolvent, shift), terms in zip(stages[::-1], mixtures, strict=True):
                y = resolvent(y, series.scale, [(shift, y), *terms], out=y)
            return y

        return in_substeps(horner, self._substeps, vectors[zeros:], moments)

    def _stages(self, series: Series) -> list[Callable[..., sx.Block]]:
        """The resolvent for each node. Small terms need few digits, which makes them cheaper."""
        gamma, share = series.gamma * self._dt, self._tol / self._substeps
        tightest = max(share / 30, 1e-14)
        # On a split mesh, each tolerance would take a solver of its own.
        loosest = 0.01 if self._operator.comm.size == 1 else 0
        wanted = share / (4 * len(series.nodes) * np.maximum(series.gains, 1e-100))
        tols = np.maximum(np.minimum(wanted, loosest), tightest).tolist()
        tols[0] = min(tightest, LAST_TOL)
        return [self._operator.resolvent(gamma, tol) for tol in tols]

    def _zeros(self, vectors: Sequence[sx.Block]) -> int:
        """The leading zero vectors of a convolution's later stage. φ₂ alone takes fewer solves."""
        if not self._moments or self._substeps > 1:
            return 0
        first = next((k for k, v in enumerate(vectors[:-1]) if v.any()), len(vectors) - 1)
        return min(self._operator.comm.allgather(first))

    def _required(self) -> Series:
        series = self._series(2, self._moments, 0)
        assert series is not None
        return series

    def _best(self, vectors: int, moments: int, zeros: int) -> Series | None:
        functions = Functions(vectors, moments, self._substeps, zeros)
        tol = functions.tolerance(self._operator, self._tol)
        factors, cost = list[float](), self._operator.resolvent_cost
        if _minimax.pays(functions, self._operator.size, self._range):
            # An iteration would lose more by a larger γ than the shorter series gains.
            factors = FACTORS if cost(self._dt) == cost(self._dt / 2) else [1.0]
        search = functools.partial(shortest, functions, self._range, tol, factors)
        if (vectors, moments) == (2, self._moments):
            return search()
        # Other calls reuse the shift, and so the factors, if they can.
        return search(self._required().gamma) or search()
