"""The backend 'auto', which chooses among the others."""

import contextlib
import math
from collections.abc import Callable

import sepdes_fenicsx as sx

from ._growing_modes import checked_range
from ._legendre_moments import Convolver
from ._shift_invert import ShiftInvertPropagator
from ._small_blocks import small_block_propagator
from .dense import Dense
from .krylov import Krylov
from .leja import LejaPropagator, expected_degree, least_substeps, product_cost
from .rational import ChebyshevPropagator

DENSE_LIMIT = 600  # Beyond this, computing the dense matrices takes longer than most runs.
VARYING_DENSE_LIMIT = 80  # Up to this, it takes less than the set-up of any other backend.

type _Candidate = LejaPropagator | ChebyshevPropagator | ShiftInvertPropagator


class Auto(sx.Backend):
    """Uses whichever of dense, leja, rational and krylov is valid and cheapest.

    An operator that falls into small blocks, as in Fourier modes, gets its exact exponential.
    Otherwise it goes by operation counts, not by timing, so that one seed always gives one result.

    Args:
        tol: the relative L² error that one step may make on each path, from 1e-13 to below 1.

    Example:
        >>> sx.backend("auto", tol=1e-6)
        Auto(tol=1e-06)
    """

    matrix_free = True

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        found = None if operator.per_path else _cheapest(operator, dt, self.tol, 0)
        return found or Krylov(self.tol).bind(operator, dt)

    def bind_convolution(self, operator: sx.Operator, dt: float, moments: int) -> Convolver:
        found = _cheapest(operator, dt, self.tol, moments)
        return found or super().bind_convolution(operator, dt, moments)


def _cheapest(operator: sx.Operator, dt: float, tol: float, moments: int) -> Convolver | None:
    """The cheapest propagator, or None if none is valid or substeps suit the moments better."""
    if exact := small_block_propagator(operator, dt, moments):
        return exact
    pairs = 1 + moments / 2  # Of dense matrices.
    limit = VARYING_DENSE_LIMIT if operator.varies else DENSE_LIMIT
    small = pairs * operator.size**3 <= limit**3 and operator.comm.size == 1
    if small and operator.varies and (dense := _dense(operator, dt, tol, moments)):
        return dense

    def leja() -> LejaPropagator:
        return LejaPropagator(operator, dt, tol, moments)

    z, solve_cost = checked_range(operator, dt), operator.resolvent_cost(dt / 16)
    substeps = least_substeps(z, tol)
    products = substeps * expected_degree(z / substeps, tol)
    leja_cost = products * product_cost(operator, moments)
    # Planning a series takes long, so it is left out where even a short one would lose.
    fewest_solves = min(products / 2, -0.6 * math.log(tol))
    margin = 0.7 if operator.varies else 1.3  # Its plan and its factors may serve only one path.
    if not small and margin * leja_cost < fewest_solves * solve_cost:
        with contextlib.suppress(sx.ToleranceError):
            return leja()
    short_series = max(fewest_solves, moments) * (solve_cost + moments / 2)
    is_dense_cheaper = small and pairs * operator.size < 1.5 * min(leja_cost, short_series)
    if moments and is_dense_cheaper and (dense := _dense(operator, dt, tol, moments)):
        return dense

    # Arnoldi's process takes a dozen solves at the least, and learning more takes factors.
    # With moments, it runs in about two substeps for each.
    max_substeps = leja_cost / (12 * solve_cost) if moments else 1
    series = ChebyshevPropagator.plan(operator, dt, tol, moments, max_substeps)
    rational_cost = series.cost() if series else 12 * (1 + 2 * moments) * (solve_cost + 100)

    is_dense_cheapest = small and pairs * operator.size < 1.5 * min(leja_cost, rational_cost)
    if is_dense_cheapest and (dense := _dense(operator, dt, tol, moments)):
        return dense

    options: list[tuple[float, Callable[[], _Candidate]]] = []
    if series or not moments:
        options.append((rational_cost, lambda: series or ShiftInvertPropagator(operator, dt, tol)))
    if options or leja_cost < 3 * rational_cost:
        options.insert(0, (leja_cost, leja))
    best = None
    for estimate, bind in sorted(options, key=lambda option: option[0]):
        if best is None or estimate < 1.3 * best.cost():
            with contextlib.suppress(sx.ToleranceError):
                found = bind()
                best = found if best is None or found.cost() < best.cost() else best
    return best


def _dense(operator: sx.Operator, dt: float, tol: float, moments: int) -> Convolver | None:
    """The dense propagator, if it is accurate."""
    with contextlib.suppress(sx.ToleranceError):
        if moments:
            return Dense(tol).bind_convolution(operator, dt, moments)
        return Dense(tol).bind(operator, dt)
    return None
