from ufl.core.expr import Expr

import sepdes_fenicsx as sx

from ._noise_flow import NoiseFlow


class Heun(sx.Integrator):
    """Exponential Heun, for Stratonovich noise whose coefficient holds a gradient.

    The noise alone takes X to Z, by substeps of Heun's third-order method. Then
    Y = EZ + hφ₁(hA)F(X), and the next X is Y + hφ₂(hA)(F(Y) − F(X)). The strong order rises to 1 if
    the noise commutes. Itô noise is taken at the start of the step, as in `setdm1`.

    Example:
        >>> problem = sx.Problem(
        ...     sx.box(1.0, 8, periodic="x"),
        ...     noise=sx.noise("modes", functions=[1.0]),
        ...     noise_coefficient=lambda u: 0.1 * u.dx(0),
        ...     calculus="stratonovich",
        ... )
        >>> sim = sx.Simulation(problem, dt=0.01, integrator="heun")
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "exp(A)"
    relative_cost = 3.0
    stratonovich_noise = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        def at_start(b: Expr, dW: Expr, correction: Expr | None) -> Expr:
            return b * dW if correction is None else -dt * correction

        def on_the_way(b: Expr, dW: Expr, correction: Expr | None) -> Expr:
            return 0 if correction is None else b * dW

        propagate, drift = system.exponential(dt), system.pointwise(lambda f: dt * f)
        fixed, varying = system.pointwise(at_start), system.pointwise(on_the_way)
        flow = NoiseFlow(system)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            G = fixed(t, u, dW)
            Z = flow(lambda v: varying(t + dt / 2, v, dW, plus=G), u)
            Y = propagate(Z, F := drift(t, u))
            return Y + propagate(zero := 0 * F, zero, drift(t + dt, Y) - F)

        return step
