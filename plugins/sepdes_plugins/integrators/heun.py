from ufl.core.expr import Expr

import sepdes_fenicsx as sx


class Heun(sx.Integrator):
    """Exponential Heun, for Stratonovich noise whose coefficient holds a gradient.

    The noise takes a step Z of Heun's third-order method, less the correction for Itô's sense if
    the drift holds one. Then Y = EZ + hφ₁(hA)F(X), and the next X is Y + hφ₂(hA)(F(Y) − F(X)). His
    second-order method would amplify every wave that the noise transports. The strong order rises
    to 1 if the noise commutes.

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
        # Itô noise with no known correction must be taken at the start of the step alone.
        def at_start(b: Expr, dW: Expr, correction: Expr | None) -> Expr:
            return b * dW if correction is None else b * dW / 4 - dt * correction

        def later(b: Expr, dW: Expr, correction: Expr | None) -> Expr:
            return 0 if correction is None else 3 * b * dW / 4

        propagate, drift = system.exponential(dt), system.pointwise(lambda f: dt * f)
        first, last = system.pointwise(at_start), system.pointwise(later)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            stage = u + system.noise(t, u, dW) / 3
            stage = u + 2 / 3 * system.noise(t + dt / 3, stage, dW)
            Z = last(t + 2 * dt / 3, stage, dW, plus=first(t, u, dW, plus=u))
            Y = propagate(Z, F := drift(t, u))
            return Y + propagate(zero := 0 * F, zero, drift(t + dt, Y) - F)

        return step
