"""The levels of multilevel Monte Carlo: fine and coarse paths on one Brownian path."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._diagnostics import ResolutionCheck, check_observable_tables
from .._discretization import Observable, ObservableSet
from .._errors import BlowUpError, multiple, positive
from .._problem import Problem, depends
from .._simulation import Settings
from .._statistics import Moments, Statistics, Summary
from .._stepping import (
    BlockGroup,
    CoupledSteppers,
    PathStepper,
    PluginWarnings,
    Scheme,
    WorkerPool,
    make_stepper,
)
from .arguments import check_shareable
from .last_step_check import SHOWN, LastStepCheck
from .multilevel_result import LevelSummary

MOMENTS = Statistics(Moments())
MOST_TRIALS = 8192  # Paths on which to divide the last step.
TRIAL_STEPS = 1024  # Of a path without noise that shows what happens between a level's steps.


@dataclass(frozen=True)
class LevelDiscretization:
    """The scheme of one level, with its number of steps and its compiled observable."""

    scheme: Scheme
    steps: int
    observables: ObservableSet

    @property
    def unknowns(self) -> int:
        return self.scheme.model.unknowns.total

    @property
    def timed(self) -> bool:
        """Whether f, b or the boundary data change in time."""
        model = self.scheme.model
        terms = [term for e in model.equations.species for term in e.terms]
        if model.dependences.equation.times:
            return True
        return model.linear.timed or any(depends(term, model.equations.time) for term in terms)

    def value(self, paths: PathStepper) -> np.ndarray:
        return self.observables.of_paths(self.scheme.grid.time(self.steps), paths)[0]

    def without_noise(self, seed: int, steps: int) -> float:
        """The observable on one path with dW = 0, in that many steps."""
        dt = self.scheme.first_dt * self.steps / steps
        path = make_stepper(replace(self.scheme, dt=dt, noise_dt=dt), seed, range(1))
        no_noise = np.zeros_like(self.scheme.model.increments(seed, range(1), range(1), dt))
        for _ in range(steps):
            path.advance(no_noise)
        return float(self.value(path)[0])

    def observe(self, steppers: CoupledSteppers) -> np.ndarray:
        return self.value(steppers.blocks[self.scheme])


class Level:
    """Samples of the observable at one resolution, less that at the one before if there is one.

    `cost` counts the updates of one unknown in a sample. Unlike a time, it is the same everywhere.
    """

    def __init__(
        self,
        settings: Settings,
        seed: int,
        fine: LevelDiscretization,
        coarse: LevelDiscretization | None,
        warnings: PluginWarnings,
    ) -> None:
        self._warnings = warnings
        self.dt, self.paths, self._seconds = fine.scheme.first_dt, 0, 0.0
        self._settings, self._seed, self._fine, self._coarse = settings, seed, fine, coarse
        self.cost = sum(part.steps * part.unknowns for part in (fine, coarse) if part)
        self._moments: list[Summary] = []

    def sample(self, count: int, report: Callable[[int], object]) -> None:
        """Brings the paths up to `count`, and reports the cost of each round."""
        started = time.perf_counter()
        schemes = [part.scheme for part in (self._fine, self._coarse) if part]
        with self._settings.pool(self._fine.scheme) as pool:
            coupled = partial(CoupledSteppers, schemes, self._seed, warn=self._warnings.met.add)
            pairs = BlockGroup(pool, coupled, self._warnings)
            for numbers in pool.rounds(range(self.paths, count)):
                pairs.start(numbers)
                try:
                    sum(pairs.advance(self._fine.steps))
                except BlowUpError as error:
                    error.add_note("That seed is its level's. Start multilevel from a smaller dt.")
                    raise
                self._moments = [MOMENTS.merge(self._moments + pairs.collect(self._of))]
                report(len(numbers) * self.cost)
        self.paths, self._seconds = count, self._seconds + time.perf_counter() - started

    def hidden_bias(self, limit: float) -> float:
        """The bias from what all levels so far miss alike, which no correction shows."""
        with self._settings.pool(self._fine.scheme) as pool:
            missed = pool.on_first_group(self._between_steps)
            return max(pool.across_groups.bcast(missed) or 0.0, self._within_last_step(pool, limit))

    def _between_steps(self) -> float:
        """What far shorter steps change without noise, if far more than the last level did."""
        fine, steps = self._fine, self._fine.steps
        # An odd factor, so that the new times are in step with no period that the old ones were.
        counts = (self._coarse or fine).steps, steps, steps * (max(4, TRIAL_STEPS // steps) | 1)
        try:
            before, now, after = (fine.without_noise(self._seed, count) for count in counts)
        except BlowUpError:  # The noise may be what keeps the paths finite.
            return 0.0
        return abs(after - now) if abs(after - now) > 2 * abs(now - before) else 0.0

    def _within_last_step(self, pool: WorkerPool, limit: float) -> float:
        """What dividing the last step does to the mean, if more than chance explains."""
        fine, gaps = self._fine, np.zeros(0)
        last = LastStepCheck(fine.scheme)
        group = BlockGroup(pool, partial(make_stepper, fine.scheme, self._seed))
        while True:
            for numbers in pool.rounds(range(len(gaps), max(32, 4 * len(gaps)))):
                group.start(numbers)
                sum(group.advance(fine.steps - 1))
                parts = group.collect(lambda block: np.subtract(*map(fine.value, last.ends(block))))
                new = np.concatenate(parts)
                gaps = np.append(gaps, np.where(np.isfinite(new), new / SHOWN, 0))
            bias, doubt = abs(gaps.mean()), 3 * gaps.std() / math.sqrt(len(gaps))
            if not limit < bias < limit + doubt or len(gaps) >= MOST_TRIALS:
                return float(bias) if bias > doubt else 0.0

    def summary(self) -> LevelSummary:
        fields = MOMENTS.fields(self._moments[0])
        mean, variance, plain = map(float, (fields["mean"][0], *fields["variance"]))
        unknowns, seconds = self._fine.unknowns, self._seconds
        return LevelSummary(
            self.dt, unknowns, self.paths, mean, variance, plain, self.cost, seconds
        )

    def _of(self, pair: CoupledSteppers) -> Summary:
        """The moments of the correction, and of the fine value alone."""
        fine, coarse = self._fine.observe(pair), self._coarse.observe(pair) if self._coarse else 0
        if not (np.isfinite(fine).all() and np.isfinite(coarse).all()):
            remedy = "Make it defined for every value that the solution takes."
            if self._fine.observables.passage_places:
                remedy = "It has not reached its level by T. Use a later T, or an ensemble."
            raise ValueError(
                f"observable is not finite on a path of the level with dt = {self.dt:g}. {remedy}"
            )
        return MOMENTS.of(np.array([fine - coarse, fine]))


class Hierarchy:
    """Builds the levels of multilevel Monte Carlo as they are needed. There are `size` at most."""

    def __init__(
        self,
        problem: Any,
        T: float,
        observable: Observable,
        dt: float,
        refinement: int,
        max_levels: int,
        settings: Settings,
    ) -> None:
        self.size, self._problem = max_levels, problem
        if isinstance(problem, Sequence) and not isinstance(problem, str):
            if len(problem) < 2:
                raise ValueError(
                    f"problem lists {len(problem)} levels, and the bias test needs 2 or more. Add "
                    "finer meshes, or pass one Problem, not in a list, for levels in the step."
                )
            self.size, self._problem = min(max_levels, len(problem)), problem.__getitem__
            for index, given in enumerate(problem):
                check_shareable(given, f"problem on level {index}")
        elif not isinstance(problem, Problem) and not callable(problem):
            raise TypeError(
                "problem must be an sx.Problem, a list of them on ever finer meshes, or a function "
                f"from the level to one, but is {problem!r}."
            )
        self._T, self._observable, self._settings = T, observable, settings
        self._refinement, self._built = refinement, list[LevelDiscretization]()
        self._warnings = PluginWarnings()
        self.first = self._build(positive(dt, "dt"))

    def level(self, index: int, seed: int) -> Level:
        """Level `index`, with Brownian paths that no other level has."""
        while len(self._built) <= index:
            self._build(self.first.scheme.first_dt / self._refinement ** len(self._built))
        own = np.random.SeedSequence(seed, spawn_key=(2, index)).generate_state(1, np.uint64)
        coarse = self._built[index - 1] if index else None
        return Level(self._settings, int(own[0]), self._built[index], coarse, self._warnings)

    def check_finest(self) -> None:
        """Warns of steady data that even the finest mesh so far does not resolve.

        Tables that the run goes beyond are named too.
        """
        scheme = self._built[-1].scheme
        with scheme.model.inputs.loaded():
            ResolutionCheck(scheme.model, scheme.grid).check_tables_until(self._T)
            check_observable_tables(self._built[-1].observables, scheme.model.space.mesh, self._T)

    def _build(self, dt: float) -> LevelDiscretization:
        index, problem = len(self._built), self._problem
        if index and isinstance(problem, Problem):
            scheme, observables = (
                replace(self.first.scheme, dt=dt, noise_dt=dt),
                self.first.observables,
            )
        else:
            if not isinstance(problem, Problem):
                check_shareable(problem := problem(index), f"problem on level {index}")
            scheme = self._settings.scheme(problem, dt)
            observables = ObservableSet(
                {"observable": self._observable}, scheme.model, checked=False
            )
        scheme = scheme.with_trackers(observables.trackers)
        if index:
            scheme = _with_moments_of(self._built[-1].scheme, scheme)
        built = LevelDiscretization(
            scheme, multiple(self._T, "T", scheme.first_dt, "dt"), observables
        )
        if index and built.unknowns < self._built[-1].unknowns:
            raise ValueError(
                f"problem has {built.unknowns} unknowns on level {index}, fewer than on the level "
                "before. Order the meshes from coarse to fine."
            )
        self._built.append(built)
        return built


def _with_moments_of(coarse: Scheme, fine: Scheme) -> Scheme:
    """The fine scheme, with at least as many Legendre moments as the coarse one has chosen.

    If each level missed its own 1% of the variance, no correction would show it.
    """
    before, own = (s.shared.choices.get(s.first_dt) for s in (coarse, fine))
    if not (before and own and own.moments < before.moments):
        return fine
    fine.shared.choices[fine.first_dt] = before
    return replace(fine)
