import sepdes_fenicsx as sx


class Milstein(sx.Integrator):
    """SETDM1 with Milstein's term ½ b ∂ᵤb (ΔW² − h c).

    After Jentzen and Röckner, "A Milstein scheme for SPDEs", arXiv:1001.2751.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), noise="matern", noise_coefficient=lambda u: u)
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="milstein")
    """

    order = 1.0
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "exp(A)"
    needs = ("commuting-noise",)
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        propagate = system.exponential(dt)
        drift = system.pointwise(lambda f: dt * f)
        noise = system.pointwise(lambda b, b_db, dW, c: b * dW + b_db * (dW**2 - dt * c) / 2)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return propagate(noise(t, u, dW, plus=u), drift(t, u))

        return step
