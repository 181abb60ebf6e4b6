import functools
from collections.abc import Sequence

import ufl
from ufl.core.expr import Expr

import sepdes_fenicsx as sx

from ._symbolic import evaluated_at, matched_factor, number_or_zero, rate_holds


class PositiveSplitting(sx.Integrator):
    """A splitting that keeps X ≥ 0, after Bréhier, Cohen and Ulander.

    E[(X + hF) exp(γΔW − ½γ²hc)] with γ = b(X)/X. It is non-negative if E and X + hF are. Its
    order rises to 1 where b is linear in X. Their scheme (arXiv:2302.08858) is for the heat
    equation with white noise; the drift and the local variance c(x) are added here. Where γ does
    not last through the step, as for b = √X near 0, another factor gives the step's variance.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), noise="matern", noise_coefficient=lambda u: u)
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="positive-splitting")
    """

    order = 0.5
    weak_order = 1.0
    noise_filter = "exp(A)"
    relative_cost = 1.3
    revision = 1
    needs = ("vanishing-noise",)
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        def change(
            u: Expr, us: Sequence[Expr], f: Expr, shift: Expr, b: Expr, db: Expr, dW: Expr, c: Expr
        ) -> Expr:
            f -= shift * u  # E damps by exp(−h shift), which the last line undoes exactly.
            # A backend's error can take a species just below 0, where √u is not a number.
            b = ufl.conditional(functools.reduce(ufl.min_value, us) > 0, b, number_or_zero(b))
            mean, gamma = u + dt * f, ufl.conditional(ufl.eq(u, 0), number_or_zero(db), b / u)
            factor = ufl.exp(gamma * (dW - gamma * dt * c / 2))
            if u in ufl.algorithms.extract_coefficients(db):
                matched = matched_factor(b / mean, evaluated_at(b, u, mean) / mean, dW, dt * c)
                factor = ufl.conditional(rate_holds(gamma, u, mean, b, db, dt * c), factor, matched)
            return ufl.exp(dt * shift) * mean * factor - u

        propagate, geometric = system.exponential(dt), system.pointwise(change)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(geometric(t, u, dW, plus=u))

        return step
