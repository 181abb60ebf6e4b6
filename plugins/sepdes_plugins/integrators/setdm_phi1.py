import sepdes_fenicsx as sx


class SetdmPhi1(sx.Integrator):
    """Exponential Euler with φ₁ on the noise too: EX + φ₁(hA)(hF + G).

    φ₁(hA)ΔW is the conditional mean of the stochastic convolution, given ΔW.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="setdm-phi1")
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "convolution"
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        propagate = system.exponential(dt)
        euler = system.pointwise(lambda f, b, dW: dt * f + b * dW)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(u, euler(t, u, dW))

        return step
