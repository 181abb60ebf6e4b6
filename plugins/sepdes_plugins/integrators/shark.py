import sepdes_fenicsx as sx

from ._options import checked_moments

C = 5 / 6  # The time of the second stage, as a share of the step.
ROOT_C, TO_H = C**0.5, -(12**-0.5)


class Shark(sx.Integrator):
    """An exponential form of Foster, dos Reis and Strange's ShARK, which it is for A = 0.

    It has strong order 3/2 for smooth additive noise, with two evaluations of the drift. With the
    noise terms G_k = B ξ_k of the Legendre moments, H = −G₁/√12 and c = 5/6:

        F  = hF(t, X + (I − hA/2)⁻¹H)
        Y  = exp(chA)(X + H + (c − √c)G₀) + cφ₁(chA)F + √c Σ ψ_k(chA)G_k
        X′ = EX + φ₁(hA)F + φ₂(hA)(hF(t + ch, Y) − F)/c + Σ ψ_k(hA)G_k

    A damps H, and the sum in Y is distributed as the stochastic convolution over ch. So both stages
    see about the true variance of the modes that decay within a step.

    Args:
        moments: the number of Legendre moments in a step, up to 64. By default there are enough to
            keep 99% of a step's variance, but at most 32. It never takes fewer than 2.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: u - u**3, noise="matern")
        >>> sim = sx.Simulation(problem, dt=0.1, integrator="shark")
    """

    order = 0.5
    additive_order = 1.5
    weak_order = 1.0
    additive_weak_order = 2.0
    noise_filter = "convolution"
    replayable = True

    def __init__(self, moments: int | None = None) -> None:
        self.moments = checked_moments(moments)

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        count = max(2, self.moments or system.convolution(dt)[1])
        to_stage, _ = system.convolution(C * dt, count)
        to_end, _ = system.convolution(dt, count)
        damp, drift = system.resolvent(dt / 2), system.pointwise(lambda f: dt * f)

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            xi = system.moments(count)
            area = system.noise(t, u, xi[1])  # H is TO_H times this.
            G = [system.noise(t + dt / 2, u, xi.pop(0)) for _ in range(count)]  # Frees each ξ_k.
            F = drift(t, sx.combine([(1, u), (TO_H, damp(area))]))
            # With √c taken out as a factor, the moments need no scaled copies.
            start = sx.combine([(1 / ROOT_C, u), (TO_H / ROOT_C, area), (ROOT_C - 1, G[0])])
            Y = ROOT_C * to_stage(start, ROOT_C * F, moments=G)
            # The change of b over the step meets ξ₁/√12. It is 0 unless b depends on t.
            G[0] = sx.combine([(1, G[0]), (-2 * TO_H, G[1]), (2 * TO_H, area)])
            slope = sx.combine([(1 / C, drift(t + C * dt, Y)), (-1 / C, F)])
            return to_end(u, F, slope, moments=G)

        return step
