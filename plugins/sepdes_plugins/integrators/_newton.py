"""Newton's method for the implicit Euler step, damped so that it follows the drift."""

import functools
from collections.abc import Callable

import numpy as np

import sepdes_fenicsx as sx

from ._guards import Guards

ITERATIONS, LEAST_SHARE = 300, 1e-14
LINEAR_TOL = 0.02


class Newton:
    """Solves r(d) = G + h(AY + F(t, Y)) − d = 0 for the change d = Y − X.

    An iteration is a linearly implicit step of the flow d' = r(d), whose resting points are the
    stable roots: δ = s(I − sh(A + J))⁻¹r. With s = 1 that is Newton's. A second solve corrects
    it, and shows how far the linearisation held. Each path lowers its own s where it did not.
    """

    def __init__(self, system: sx.System, dt: float, tol: float) -> None:
        self._system, self._dt, self._tol = system, dt, tol
        self._guards = Guards(system, dt)

    def solve(self, t: float, X: sx.Block, G: sx.Block) -> sx.Block:
        system, h, guards, sizes = self._system, self._dt, self._guards, self._guards.sizes
        # A X is taken once, so that the rounding of a large background does not stir the iteration.
        known = sx.combine([(1, G), (h, system.apply(X))])

        def residual(d: sx.Block, Y: sx.Block) -> sx.Block:
            return sx.combine([(1, known), (h, system.apply(d)), (h, system.drift(t, Y)), (-1, d)])

        d, Y, r = np.zeros_like(X), X, sx.combine([(1, known), (h, system.drift(t, X))])
        blown = ~np.isfinite(system.norm(r))  # The core reports these, with their seeds.
        s, todo, crosses = np.ones(len(blown)), ~blown, guards.crossing(t, X)
        floor = 1e-15 / self._tol * sizes(X)
        for _ in range(ITERATIONS):
            solve = system.resolvent(s * h, system.jacobian(t, Y), tol=LINEAR_TOL)
            try:
                tried = todo & guards.stable(t, Y, solve, todo)
                first = solve(_where(tried, sx.combine([(s, r)])))
                trial = X + (moved := d + first)
                tried &= ~crosses(trial)
                rest = sx.combine([(1, residual(moved, trial)), (1 - 1 / s, first)])
                second = solve(_where(tried, sx.combine([(s, rest)])))
            except sx.ToleranceError:  # A mode grows at just the rate 1/(sh).
                s = np.where(todo, 0.7 * s, s)
                continue
            a, b, scale = sizes(first), sizes(second), sizes(moved) + floor
            ratio = _largest(b, scale) / np.maximum(_largest(a, scale), 1e-300)
            error = np.where(s < 1, (a + b) / s, b / np.maximum(1 - ratio, 0.01))
            left = sizes(rest) + (1 / s - 1) * a
            done = tried & self._converged(
                error, left, scale, functools.partial(guards.rounding, t, trial)
            )
            held = tried & (done | (ratio < 0.75))
            if (tried & ~held).any():  # To fall short, as from the steep foot of √u, is harmless.
                held |= tried & (ratio < 1.01) & (_largest(sizes(second - first), a) < 0.5)
            later = _where(held, moved + second, d)
            if (todo := todo & ~done).any():
                after = residual(later, Y := X + later)
                held &= done | (np.isfinite(system.norm(after)) & ~crosses(Y))
                r = _where(held, after, r)
            d = _where(held, later, d)
            Y = X + d
            if not todo.any():
                return _where(~blown, Y, np.nan)
            growth = np.where(ratio < 0.1, 4, np.where(ratio < 0.5, 2, 1.2))
            s = np.where(todo, np.minimum(s * np.where(held, growth, 0.35), 1), 1)
            if s.min() < LEAST_SHARE:
                break
        raise sx.ToleranceError(
            f"Newton's method of the integrator 'implicit' did not converge in the step to t = "
            f"{t:g}, with dt = {h:g}. The step has no stable solution within reach: the drift "
            "grows faster than 1/dt, jumps or is not defined there, or a part that the Jacobian "
            "lacks (a flux, a gradient or an algebraic species) is stiff. Use a smaller dt, or for "
            "a drift that jumps the integrator 'semi-implicit'."
        )

    def _converged(
        self,
        error: np.ndarray,
        residual: np.ndarray,
        scale: np.ndarray,
        rounding: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """By path, from norms by species. A slope that is too steep gives a small `error` too."""
        near = error <= self._tol * scale
        met = near & (residual <= self._tol**0.5 * scale)
        if not met.all():
            met |= near & (residual <= 1e-15 * self._stiffness * scale)
            met |= residual <= rounding()
        return met.all(axis=0) & np.isfinite(error).all(axis=0)

    @functools.cached_property
    def _stiffness(self) -> float:
        return self._dt * self._system.spectral_radius()


def _largest(sizes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Of the species, each on its own scale."""
    return np.max(sizes / np.where(scale > 0, scale, np.inf), axis=0)


def _where(paths: np.ndarray, block: sx.Block, other: sx.Block | float = 0.0) -> sx.Block:
    return block if paths.all() else np.where(paths, block, other)
