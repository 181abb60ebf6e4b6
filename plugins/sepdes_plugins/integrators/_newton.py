"""Newton's method for the implicit Euler step, damped so that it follows the drift."""

import functools
from collections.abc import Callable

import numpy as np

import sepdes_fenicsx as sx

from ._newton_safeguards import NewtonSafeguards

ITERATIONS, LEAST_SHARE, STUCK_SHARE = 300, 1e-14, 0.003
LINEAR_TOL = 0.3  # A bound: errors are a tenth of it, and the next solve corrects them.


class DampedNewton:
    """Solves r(d) = G + h(AY + F(t, Y)) − d = 0 for the change d = Y − X.

    An iteration is a linearly implicit step of the flow d' = r(d), whose resting points are the
    stable roots: δ = s(I − sh(A + J))⁻¹r. With s = 1 that is Newton's. A second solve corrects
    it, and shows how far the linearisation held. Each path lowers its own s where it did not.
    """

    def __init__(self, system: sx.System, dt: float, tol: float) -> None:
        self._system, self._dt, self._tol = system, dt, tol
        self._safeguards = NewtonSafeguards(system, dt)

    def solve(self, t: float, X: sx.Block, G: sx.Block) -> sx.Block:
        system, h, safeguards = self._system, self._dt, self._safeguards
        sizes = safeguards.sizes
        # A X is taken once, so that rounding of a large background does not disturb the iteration.
        known = sx.combine([(1, G), (h, system.apply(X))])

        def residual(d: sx.Block, Y: sx.Block) -> sx.Block:
            return sx.combine([(1, known), (h, system.apply(d)), (h, system.drift(t, Y)), (-1, d)])

        d, Y, r = np.zeros_like(X), X, sx.combine([(1, known), (h, system.drift(t, X))])
        blown = ~np.isfinite(system.norm(r))  # The core reports these, with their seeds.
        damping, unsolved, crosses = NewtonDamping(len(blown)), ~blown, safeguards.crossing(t, X)
        floor, stuck = 1e-15 / self._tol * sizes(X), np.zeros_like(blown)
        for _ in range(ITERATIONS):
            s, J = damping.s, system.jacobian(t, Y)
            solve = system.resolvent(s * h, J, tol=LINEAR_TOL)
            try:
                closer_solve = system.resolvent(s * h, J, tol=0.01)
                tried = unsolved & safeguards.stable(t, Y, closer_solve, unsolved)
                first = solve(_where(tried, sx.combine([(s, r)])))
                trial = X + (moved := d + first)
                tried &= ~crosses(trial)
                rest = sx.combine([(1, residual(moved, trial)), (1 - 1 / s, first)])
                second = solve(_where(tried, sx.combine([(s, rest)])))
                # What holds a path up may be the rounding of A d, which no iteration removes.
                if (suspect := tried & (stuck := stuck | (s < STUCK_SHARE))).any():
                    noise = system.apply(3 * moved) / 3 - system.apply(moved)
                    rounding_of_A = solve(_where(suspect, noise))
            except sx.ToleranceError:  # A mode grows at just the rate 1/(sh).
                damping.sidestep()
                continue
            a, b, scale = sizes(first), sizes(second), sizes(moved) + floor
            if suspect.any():
                scale += 10 * h / self._tol * sizes(rounding_of_A)
            ratio = _largest(b, scale) / np.maximum(_largest(a, scale), 1e-300)
            # The later iterations will add about this multiple of b.
            tail_factor = np.clip(2 * ratio, 0.1, 1) / np.maximum(1 - ratio, 0.01)
            error = np.where(s < 1, (a + b) / s, tail_factor * b)
            residuals = sizes(rest) + (1 / s - 1) * a
            # The products with J are worth their cost only once an iteration has failed.
            rounding = functools.partial(safeguards.rounding, t, trial, J if s.min() < 1 else None)
            done = tried & self._converged(error, residuals, scale, rounding)
            accepted = tried & (done | (ratio < 0.75))
            if (tried & ~accepted).any():
                # To fall short, as from the steep foot of √u, is harmless.
                accepted |= tried & (ratio < 1.01) & (_largest(sizes(second - first), a) < 0.5)
            later = _where(accepted, moved + second, d)
            if not (unsolved := unsolved & ~done).any():
                safeguards.check_slow_modes(t, _where(~blown, X + later))
                return _where(~blown, X + later, np.nan)
            after = residual(later, reached := X + later)
            accepted &= done | (np.isfinite(system.norm(after)) & ~crosses(reached))
            d, Y = _where(accepted, later, d), _where(accepted, reached, Y)
            r = _where(accepted, after, r)
            damping.update(accepted | ~unsolved, ratio, a)
            if damping.s.min() < LEAST_SHARE:
                break
        raise sx.ToleranceError(
            f"Newton's method of the integrator 'implicit' did not converge in the step to t = "
            f"{t:g}, with dt = {h:g}. The step has no stable solution within reach: the drift "
            "grows faster than 1/dt, jumps or is not defined there, or a part that the Jacobian "
            "lacks (a flux, a gradient, a nonlocal term or an algebraic species) is stiff. Use a "
            "smaller dt, or for a drift that jumps the integrator 'semi-implicit'."
        )

    def _converged(
        self,
        error: np.ndarray,
        residual: np.ndarray,
        scale: np.ndarray,
        rounding: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """Which paths have converged. A small `error` may also come from a steep slope."""
        near = error <= self._tol * scale
        met = near & (residual <= self._tol**0.5 * scale)
        if not met.all():
            met |= near & (residual <= 1e-15 * self._stiffness * scale)
            met |= residual <= rounding()
        return met.all(axis=0) & np.isfinite(error).all(axis=0)

    @functools.cached_property
    def _stiffness(self) -> float:
        return self._dt * self._system.spectral_radius()


class NewtonDamping:
    """The damping s of each path, which falls after a failure and returns to 1 with success."""

    def __init__(self, paths: int) -> None:
        self.s, self._offset = np.ones(paths), 0.0
        self._failed, self._speeds = np.full(paths, np.inf), np.zeros(paths)

    def update(self, accepted: np.ndarray, ratio: np.ndarray, moves: np.ndarray) -> None:
        s, speeds = self.s, moves / self.s
        # On the way out from an unstable point, the best s is just below the one that failed.
        leaving = (speeds > 1.3 * self._speeds).any(axis=0)
        self._failed = np.where(accepted, np.where(leaving, self._failed, np.inf), s)
        self._speeds = np.where(accepted, speeds, 0)
        longer = s * np.where(ratio < 0.1, 4, np.where(ratio < 0.5, 2, 1.2))
        longer = np.minimum(longer, (s + 3 * self._failed) / 4)
        self.s = np.minimum(np.where(accepted, longer, 0.35 * s), 1 - self._offset)

    def sidestep(self) -> None:
        """Moves away from a singular matrix, at first by very little."""
        self._offset = min(100 * self._offset, 0.3) or 1e-6
        self.s = self.s * (1 - self._offset)


def _largest(sizes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The largest over the species, each relative to its own scale."""
    return np.max(sizes / np.where(scale > 0, scale, np.inf), axis=0)


def _where(paths: np.ndarray, block: sx.Block, other: sx.Block | float = 0.0) -> sx.Block:
    return block if paths.all() else np.where(paths, block, other)
