import sepdes_fenicsx as sx

from ._noise_moments import noise_terms
from ._options import checked_moments


class EtdRk2(sx.Integrator):
    """`convolution` gives Y, and then Y + hφ₂(hA)(F(t + h, Y) − F(t, X)).

    It is Cox and Matthews' second-order scheme in the drift. With b taken at the middle of the
    step's time, it is of weak order 2 for additive noise.

    Args:
        moments: the number of Legendre moments in a step, from 1 to 64. By default there are
            enough to keep 99% of a step's variance, but at most 32.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator=sx.integrator("etd-rk2", moments=4))
    """

    order = 0.5
    additive_order = 1.0
    weak_order = 1.0
    additive_weak_order = 2.0
    noise_filter = "convolution"
    relative_cost = 2.2
    replayable = True

    def __init__(self, moments: int | None = None) -> None:
        self.moments = checked_moments(moments)

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        convolve, count = system.convolution(dt, self.moments)
        drift = system.pointwise(lambda f: dt * f)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            G = noise_terms(system, t + dt / 2, u, count)
            Y = convolve(u, F := drift(t, u), moments=G)
            return Y + convolve(zero := 0 * F, zero, drift(t + dt, Y) - F)

        return step
