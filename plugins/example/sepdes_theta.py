import numbers

import sepdes_fenicsx as sx


class Theta(sx.Integrator):
    """The stochastic θ-method, implicit in A: (I − θhA)⁻¹(X + (1 − θ)hAX + hF + G).

    θ = ½ is Crank–Nicolson and θ = 1 is the semi-implicit scheme. Below ½ the step must be small.
    """

    order = 0.5
    additive_order = 1.0

    def __init__(self, theta: float = 0.5) -> None:
        if not (isinstance(theta, numbers.Real) and 0 <= theta <= 1):
            raise ValueError(f"theta must be a number from 0 to 1, but is {theta!r}.")
        self.theta: float = float(theta)

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        solve = system.resolvent(self.theta * dt)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            explicit = (1 - self.theta) * system.apply(u) + system.drift(t, u)
            return solve(u + dt * explicit + system.noise(t, u, dW))

        return step
