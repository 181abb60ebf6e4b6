import sepdes_fenicsx as sx


class Setdm0(sx.Integrator):
    """Exponential Euler: E(X + hF + G), with E = exp(hA). Lord and Tambue's SETDM0.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="setdm0")
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "exp(A)"
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        propagate = system.exponential(dt)
        euler = system.pointwise(lambda f, b, dW: dt * f + b * dW)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(euler(t, u, dW, plus=u))

        return step
