"""Detects that the step is too long for the explicit terms, before the paths overflow.

Pilot paths would only warn of this, and only after the run. An unstable path is an error.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse.csgraph

from .._contracts import Propagator, Step, System
from .._discretization import DiscreteModel
from .._errors import ToleranceError
from .._linalg import Block
from .._problem import depends

TOO_LONG = (
    "The step dt is likely too long for the flux, the terms with derivatives or the drift of an "
    "algebraic species, which are explicit. Use a smaller dt (for a speed c, below 2D/c²), or move "
    "their linear part into velocity, diffusivity or extra_form. For stiff boundary data or "
    "sources, use the integrator 'implicit'. If that does not help, refine the mesh, and check "
    "that all terms are defined for every value that u takes."
)
NO_PATHS = np.empty(0, int)


class StabilityMonitor:
    """Tells the growth of an unstable scheme from growth that the equation has itself.

    Each time that a species' spread about its mean has doubled, it takes a step without noise.
    The growth is the scheme's if that step adds much more to the spread than the equation does,
    enough to explain the doubling, and if the explicit terms feed it back. Twice in a row, that is
    an instability. Now and then it also looks for an oscillation that has stopped growing, with a
    step function from `trial_step`.
    """

    def __init__(
        self,
        model: DiscreteModel,
        system: System,
        dt: float,
        trial_step: Callable[[], Step],
        exponential: Callable[[], Propagator],
    ) -> None:
        self._exponential = exponential
        self._model, self._system, self._dt, self._trial_step = model, system, dt, trial_step
        self._covariance = model.unknowns.covariance
        self._base: np.ndarray | None = None
        self.stride = 4 if model.unknowns.is_modal else 1  # A look may cost as much as a step.
        # Species can swing against each other only if each depends on the next, in a circle.
        species = model.equations.species
        needs = [
            [not o.algebraic and any(depends(g, o.u) for g in e.terms) for o in species]
            for e in species
        ]
        circles = scipy.sparse.csgraph.connected_components(np.array(needs), connection="strong")[1]
        self._mutual = (np.bincount(circles)[circles] > 1)[:, None]
        self._has_mutual = self._mutual.any()

    @property
    def memory(self) -> np.ndarray | None:
        """A copy of what it knows of the paths, which are along the last axis."""
        if self._base is None:
            return None
        counts = [self._steps, self._strikes, self._since_peak, self._peak_strikes]
        return np.array([self._base, self._peak, *counts])

    def recall(self, memory: np.ndarray | None) -> None:
        self._base = None
        if memory is not None:
            self._base, self._peak, *counts = memory.copy()
            self._steps, self._strikes, self._since_peak, self._peak_strikes = counts

    def unstable(self, index: int, t: float, u: Block) -> np.ndarray:
        """The columns of the paths that are unstable after `index` steps, at the time t."""
        if index % self.stride:
            return np.empty(0, int)
        means, spread = self._covariance(u, u)
        # Below this, the spread is the error of the backend.
        spread = np.maximum(spread, 1e-12 * means**2)
        if self._base is None:
            self.recall(np.array([spread, spread, *np.zeros((4, *spread.shape))]))
        self._steps += self.stride
        unstable = self._spread_grows(t, u, spread)
        if self._has_mutual:
            unstable |= self._oscillation_grows(t, u, spread)
        if (looks := index // self.stride) in (4, 8, 16, 32) or looks % 64 == 0:
            with contextlib.suppress(ToleranceError):  # The paths themselves may never get there.
                unstable |= self._alternates(t, u, spread)
        return np.flatnonzero(unstable.any(axis=0)) if np.count_nonzero(unstable) else NO_PATHS

    def _spread_grows(self, t: float, u: Block, spread: np.ndarray) -> np.ndarray:
        """Whether the scheme has doubled the spread twice in a row."""
        assert self._base is not None
        grown = spread > 4 * self._base  # They are variances.
        renewed = spread <= self._base
        self._strikes[renewed] = 0
        if np.count_nonzero(grown):  # On small arrays, this is faster than `any`.
            renewed |= grown
            if (doubled := grown & (self._base > 0)).any():
                spurious = self._spurious(t, u, spread)
                new_strikes = np.where(spurious > 8, 2, 1)  # So large a jump needs no second look.
                strikes = np.where(spurious > 0, self._strikes + new_strikes, 0)
                self._strikes[doubled] = strikes[doubled]
        np.copyto(self._base, spread, where=renewed)
        self._steps[renewed] = 0
        return self._strikes >= 2

    def _oscillation_grows(self, t: float, u: Block, spread: np.ndarray) -> np.ndarray:
        """Whether the scheme has doubled the peaks twice, judged by Heun's correction to it."""
        self._since_peak += self.stride
        doubled = spread > 4 * self._peak
        if not np.count_nonzero(doubled):
            return self._peak_strikes >= 2
        oscillating = doubled & (self._since_peak > 8) & self._mutual
        if oscillating.any():
            system, explicit = self._system, self._explicit(t, u)
            change = self._exponential()(u, self._dt * system.drift(t, u)) - u
            change[self._model.unknowns.fixed] = 0
            omitted = self._exponential()(0 * u, self._explicit(t, u + change) - explicit)
            spurious = -self._covariance(u, omitted)[1] * self._since_peak > 0.7 * spread
            strikes = np.where(spurious & oscillating, self._peak_strikes + 1, 0)
            self._peak_strikes[doubled] = strikes[doubled]
        self._peak = np.where(doubled, spread, self._peak)
        self._since_peak[doubled] = 0
        return self._peak_strikes >= 2

    def _alternates(self, t: float, u: Block, spread: np.ndarray) -> np.ndarray:
        """Whether the explicit terms reverse each step's change, without noise and at one t.

        Each step must differ from the one before by more than its size, and they must not fade.
        """
        step, no_noise = self._trial_step(), np.zeros((self._model.increments.rows, u.shape[1]))
        states, sizes, suspect = [u, step(t, u.copy(), no_noise)], [], spread > 0
        for _ in range(6):
            states = [*states[-2:], step(t, states[-1].copy(), no_noise)]
            first, second = states[1] - states[0], states[2] - states[1]
            sizes.append(self._spread(first))
            suspect &= (self._spread(second - first) > sizes[-1]) & (sizes[-1] > 1e-3 * spread)
            if not suspect.any():
                return suspect
        suspect &= sum(sizes[-2:]) > 0.9 * sum(sizes[1:3])
        return suspect & (self._gains(t, states[0], states[1], suspect) > 0.5)

    def _spurious(self, t: float, u: Block, spread: np.ndarray) -> np.ndarray:
        """What a step adds to the spread without cause, as a share of it; 0 if that is harmless."""
        system, dt, explicit = self._system, self._dt, self._explicit(t, u)
        suspect = self._spread(explicit) * self._steps > 0.7 * spread
        if not suspect.any():
            return np.zeros_like(spread)
        F = dt * system.drift(t, u)
        later = self._exponential()(u, F)
        true = 2 * self._covariance(u, dt * system.apply(u) + F)[1].clip(0)
        excess = (after := self._spread(later)) - spread - true
        suspect &= (excess > true) & (excess * self._steps > 0.7 * spread)
        suspect &= ~(self._gains(t, u, later, suspect) * after < excess / 2)
        return np.where(suspect, excess / np.maximum(spread, 1e-300), 0)

    def _gains(self, t: float, u: Block, later: Block, suspect: np.ndarray) -> np.ndarray:
        """The share of a species' change that explicit terms feed back, at once or through another.

        Data that set in, or other species, can outgrow a state too, but they have no gain.
        """
        system, unknowns, gains = self._system, self._model.unknowns, np.zeros(suspect.shape)
        for i in np.flatnonzero(suspect.any(axis=1)):
            propagate, change = self._exponential(), np.zeros_like(u)
            unknowns.split(change)[i][:] = unknowns.split(later - u)[i]
            change[unknowns.fixed] = 0
            passed = propagate(
                change, self._dt * (system.drift(t, u + change) - system.drift(t, u))
            )
            unknowns.split(passed)[i][:] = 0
            answers = [
                self._explicit(t, u + one) - self._explicit(t, u) for one in (change, passed)
            ]
            effects = [self._spread(propagate(np.zeros_like(u), answer))[i] for answer in answers]
            gains[i] = np.sqrt(np.maximum(*effects) / self._spread(change)[i])
        return gains

    def _spread(self, u: Block) -> np.ndarray:
        return self._covariance(u, u)[1]

    def _explicit(self, t: float, u: Block) -> Block:
        """dt times the part of F that is not pointwise."""
        loads, out = self._model.terms.load_terms, np.zeros_like(u)
        assert loads is not None
        value = loads.inputs(t, u)
        for i, symbol in loads.F.items():
            self._model.unknowns.split(out)[i][:] = self._dt * value(symbol)
        return out
