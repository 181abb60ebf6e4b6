import ufl
from ufl.core.expr import Expr

import sepdes_fenicsx as sx


class PositiveSplitting(sx.Integrator):
    """A splitting that keeps X ≥ 0, after Bréhier, Cohen and Ulander.

    E[(X + hF) exp(γΔW − ½γ²hc)] with γ = b(X)/X. It is non-negative if E and X + hF are. Its
    order rises to 1 where b is linear in X. Their scheme (arXiv:2302.08858) is for the heat
    equation with white noise; the drift and the local variance c(x) are added here.
    """

    order = 0.5
    needs = ("vanishing-noise",)

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        def change(u: Expr, f: Expr, b: Expr, db: Expr, dW: Expr, c: Expr) -> Expr:
            limit = ufl.conditional(abs(db) < 1e100, db, 0)  # b = √u has none.
            gamma = ufl.conditional(ufl.eq(u, 0), limit, b / u)
            return (u + dt * f) * ufl.exp(gamma * (dW - gamma * dt * c / 2)) - u

        propagate, geometric = system.exponential(dt), system.pointwise(change)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(geometric(t, u, dW, plus=u))

        return step
