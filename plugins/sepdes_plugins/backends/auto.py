import contextlib

import sepdes_fenicsx as sx

from ._growth import bounded_range
from .dense import Dense
from .krylov import Krylov
from .leja import LejaPropagator, expected_degree, least_substeps
from .rational import Chebyshev, Rational

DENSE_LIMIT = 600  # Beyond this, computing the dense matrices takes longer than most runs.


class Auto(sx.Backend):
    """The cheapest valid one of dense, leja, rational and krylov.

    It goes by operation counts, not by timing, so that one seed always gives one result.
    """

    matrix_free = True

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        tol = self.tol
        if operator.per_path:
            return Krylov(tol).bind(operator, dt)
        z = bounded_range(operator, dt)
        substeps = least_substeps(z, tol)
        leja_cost = substeps * expected_degree(z / substeps, tol) * (operator.apply_cost() + 4)
        series = Chebyshev.plan(operator, dt, tol)
        # Arnoldi's process takes a dozen solves at the least, and learning more takes factors.
        rational_cost = series.cost() if series else 12 * (operator.resolvent_cost(dt / 16) + 100)

        small = operator.size <= DENSE_LIMIT and operator.comm.size == 1
        if small and operator.size < 1.5 * min(leja_cost, rational_cost):
            with contextlib.suppress(sx.ToleranceError):
                return Dense(tol).bind(operator, dt)

        def leja() -> LejaPropagator:
            return LejaPropagator(operator, dt, tol)

        options = [
            (leja_cost, leja),
            (rational_cost, lambda: series or Rational(tol).bind(operator, dt)),
        ]
        best = None
        for estimate, bind in sorted(options, key=lambda option: option[0]):
            if best is None or estimate < 1.3 * best.cost():
                with contextlib.suppress(sx.ToleranceError):
                    found = bind()
                    best = found if best is None or found.cost() < best.cost() else best
        return best or Krylov(tol).bind(operator, dt)
