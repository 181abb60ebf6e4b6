import sepdes_fenicsx as sx


class Tamed(sx.Integrator):
    """SETDM1 with the drift F / (1 + h‖F‖), for drifts that grow faster than linearly."""

    order = 0.5
    additive_order = 1.0

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        propagate = system.exponential(dt)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            F = system.drift(t, u)
            return propagate(u + system.noise(t, u, dW), dt / (1 + dt * system.norm(F)) * F)

        return step
