import sepdes_fenicsx as sx


class Setdm1(sx.Integrator):
    """Exponential Euler with the drift integrated exactly. Lord and Tambue's SETDM1.

    E(X + G) + hφ₁(hA)F, with E = exp(hA).

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="setdm1")
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "exp(A)"
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        propagate = system.exponential(dt)
        drift = system.pointwise(lambda f: dt * f)
        noise = system.pointwise(lambda b, dW: b * dW)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(noise(t, u, dW, plus=u), drift(t, u))

        return step
