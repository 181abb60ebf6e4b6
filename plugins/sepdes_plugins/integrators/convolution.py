import sepdes_fenicsx as sx

from ._noise_moments import noise_terms
from ._options import checked_moments


class Convolution(sx.Integrator):
    """Exponential Euler with the stochastic convolution: EX + hφ₁(hA)F + Σ ψ_k(hA) B ξ_k.

    The ξ_k are Legendre moments of the path. It is Jentzen and Kloeden's accelerated exponential
    Euler, on any mesh.

    Args:
        moments: the number of Legendre moments in a step, from 1 to 64. By default there are
            enough to keep 99% of a step's variance, but at most 32.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator=sx.integrator("convolution", moments=4))
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    noise_filter = "convolution"
    relative_cost = 1.2
    replayable = True

    def __init__(self, moments: int | None = None) -> None:
        self.moments = checked_moments(moments)

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        convolve, count = system.convolution(dt, self.moments)
        drift = system.pointwise(lambda f: dt * f)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            G = noise_terms(system, t, u, count)
            return convolve(u, drift(t, u), moments=G)

        return step
