"""Measures the relative errors of some steps, with pilot paths that also take half steps."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._contracts import Integrator
from ..._diagnostics import (
    MEAN,
    SPREAD,
    Comparison,
    Window,
    compare,
    refined,
    spurious_spreads,
    unstable_extreme,
)
from ..._discretization import MAX_MOMENTS, ObservableSet, SetupCache, is_linear
from ..._errors import BlowUpError, ToleranceError
from ..._stepping import Scheme, WorkerPool, make_stepper
from .trial import relative, shares

DISTURBANCE, PARTED = 1e-3, 0.1  # Paths are chaotic if the first grows to the second.
WINDOWS = 4  # In which chaotic paths are judged.
DRAWS = 4096  # The steps must be stable for the extremes of so many draws of the parameters.


@dataclass(frozen=True)
class Pilots:
    """Comparisons on so many `paths`, of the fields and the `observables`. All are collective.

    The `reference` is an integrator that keeps the variance of fast modes, if there is one.
    `progress` is told how many further steps the paths have taken.
    """

    observables: ObservableSet
    pool: WorkerPool
    paths: int
    reference: Integrator | None
    progress: Callable[[int], object]

    def against_half_steps(
        self, scheme: Scheme, window: Window, integrator: Integrator | None = None
    ) -> Comparison:
        fine = refined(scheme, 2, shared=scheme.shared, integrator=integrator or scheme.integrator)
        return self._compare(scheme, fine, window)

    def lost_spread(self, scheme: Scheme, frames: Sequence[int], tol: float) -> float:
        """The error of a spread that is lost at half the step too, as exp(hA) loses fast modes'."""
        keeps_it = str(scheme.integrator.noise_filter).startswith(("convolution", "resolvent"))
        if keeps_it or not self.reference or not scheme.model.equations.noises:
            return 0.0
        window = Window(frames, self.paths)
        try:
            found = self.against_half_steps(scheme, window, self.reference)
            extrapolated = relative(found.errors.certain, found)[..., SPREAD]
            lost = extrapolated.max(axis=0) / 2
            if (lost[found.species :] > tol).any():  # That spread may be the reference's error.
                reference = dataclasses.replace(scheme, integrator=self.reference)
                own = self.against_half_steps(reference, window)
                lost[spurious_spreads(own.errors, own.species, 2)] = 0
        except (BlowUpError, ToleranceError, ValueError):  # The reference fails, or refuses.
            return 0.0
        return float(lost.max())

    def unstable_extreme(self, scheme: Scheme, frames: Sequence[int]) -> str | None:
        if not scheme.model.dependences.terms.parameters:
            return None
        paths = max([DRAWS, *(array.size for array in scheme.chosen.values.values())])
        return unstable_extreme(
            scheme, scheme.parameters(0, range(paths)).numbers, frames, self.pool
        )

    def are_chaotic(self, scheme: Scheme, frames: Sequence[int]) -> bool:
        if is_linear(scheme.model):
            return False
        return bool(self._separation(scheme, Window(frames, self.paths)).max() > PARTED)

    def error_over_short_windows(self, scheme: Scheme, steps: int) -> float:
        """Chaotic paths part whatever the step, so they are only compared for a short while."""
        comparisons = [self.against_half_steps(scheme, w) for w in self._windows(scheme, steps)]
        return max(shares(found.of_paths(self.paths), found.scale).max() for found in comparisons)

    def first_step_is_far_off(self, scheme: Scheme, dt: float) -> bool:
        try:
            scheme = dataclasses.replace(scheme, dt=dt)
            found = self.against_half_steps(scheme, Window([0, 1], self.paths))
        except (BlowUpError, ToleranceError):
            return True
        return found.is_far_off_at_first(found.scale)

    def _windows(self, scheme: Scheme, steps: int) -> list[Window]:
        """Windows along the run, each as long as a disturbance takes to grow tenfold."""
        stepper, windows = make_stepper(scheme, 0, range(self.paths)), []
        lengths = np.unique(np.geomspace(1, max(steps // WINDOWS, 1), 24).round().astype(int))
        for k in range(WINDOWS):
            stepper.advance_to(start := k * steps // WINDOWS)
            window = Window(
                [start, *(start + lengths).tolist()],
                self.paths,
                stepper.u.copy(),
                stepper.parameters,
            )
            close = np.maximum.accumulate(self._separation(scheme, window)) < 10 * DISTURBANCE
            count = max(int(close.sum()), 2)
            windows.append(dataclasses.replace(window, frames=window.frames[:count]))
        stepper.advance_to(steps)  # It must not blow up after the last window either.
        return windows

    def _separation(self, scheme: Scheme, window: Window) -> np.ndarray:
        return distances(self._compare(scheme, scheme, window, DISTURBANCE))

    def _compare(
        self, coarse: Scheme, fine: Scheme, window: Window, disturbance: float = 0.0
    ) -> Comparison:
        observables = [self.observables] * 2
        return compare(coarse, fine, window, observables, self.pool, disturbance, self.progress)


def with_more_moments(scheme: Scheme) -> Scheme:
    """The moments that a step omits hardly change the statistics, but they scatter the paths."""
    choices = {
        dt: dataclasses.replace(choice, moments=min(2 * choice.moments + 1, MAX_MOMENTS))
        for dt, choice in scheme.shared.choices.items()
    }
    return dataclasses.replace(scheme, shared=SetupCache(choices=choices))


def distances(found: Comparison) -> np.ndarray:
    """How far apart two versions of a path are at each frame, against the fields' sizes."""
    return shares(found.of_paths(1), found.scale)[:, : found.species, MEAN].max(axis=1)
