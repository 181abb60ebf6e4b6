import sepdes_fenicsx as sx


class SemiImplicit(sx.Integrator):
    """Euler–Maruyama, implicit in A: (I − hA)⁻¹(X + hF + G).

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="semi-implicit")
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "resolvent(A)"
    replayable = True

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        solve = system.resolvent(dt)
        euler = system.pointwise(lambda f, b, dW: dt * f + b * dW)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            return solve(euler(t, u, dW, plus=u))

        return step
