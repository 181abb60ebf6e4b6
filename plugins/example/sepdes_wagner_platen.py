import ufl

import sepdes_fenicsx as sx


class WagnerPlaten(sx.Integrator):
    """An exponential Wagner–Platen scheme of strong order 3/2, after Becker, Jentzen and Kloeden.

    It has the terms of their expansion, with differences in place of the derivatives, so that
    systems and terms that change in time need nothing more.
    """

    order = 1.5
    additive_order = 1.5
    weak_order = 2.0
    needs = ("commuting-noise",)
    noise_filter = "convolution"

    def bind(self, system: sx.System, dt: float) -> sx.Step:
        convolve, count = system.convolution(dt, max(2, system.convolution(dt)[1]))
        drift, noise = system.pointwise(lambda f: dt * f), system.noise
        spread = system.pointwise(lambda b, c: b * ufl.sqrt(dt * c))
        double = system.pointwise(lambda b_db, dW, c: b_db * (dW**2 - dt * c) / 2)
        triple = system.pointwise(
            lambda b_db, dW, c: b_db * (dW**3 - 3 * dt * c * dW) / (12 * ufl.sqrt(dt * c + 1e-300))
        )

        def step(t: float, u: sx.Block, dW: sx.Block) -> sx.Block:
            xi, end = system.moments(count), t + dt
            F, G = drift(t, u), [noise(t, u, one) for one in xi]
            mean, euler, s = convolve(u, F), convolve(u, F, moments=G), spread(t, u)
            above, below = mean + s, mean - s

            # The change of b over the step meets ∫ (s − t)/h dW.
            late = xi[0] / 2 + xi[1] / 12**0.5
            R = (noise(end, above, late) + noise(end, below, late)) / 2 - noise(t, u, late)
            # The iterated integrals of W.
            R += double(t, u, dW) + triple(end, above, dW) - triple(end, below, dW)
            # The drift feels ∫ W ds, which the trapezoidal rule below misses by −hξ₁/√12.
            g = G[1] / 12**0.5
            R += (drift(t, u - g) - drift(t, u + g)) / 2
            return convolve(u, F + R, drift(end, euler) - F, moments=G)

        return step
