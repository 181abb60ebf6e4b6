"""The levels of multilevel Monte Carlo: fine and coarse paths on one Brownian path."""

import copy
import functools
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._equation.problem import Problem
from .._errors import BlowUpError, multiple
from .._run.identity import check_ranks, identify
from .._run.observables import Observables
from .._run.paths import Paths, Scheme
from .._run.simulation import Simulation
from .._run.statistics import Moments
from .._run.team import Team
from .arguments import check_shareable
from .multilevel_result import LevelSummary


@dataclass(frozen=True)
class Resolution:
    """One mesh and one step. The simulation supplies the model and the team."""

    simulation: Simulation
    scheme: Scheme
    steps: int
    observables: Observables

    @property
    def unknowns(self) -> int:
        return self.scheme.model.operator.size

    def observe(self, paths: Paths) -> np.ndarray:
        return self.observables(self.steps * self.scheme.dt, paths.u)[0]


class Level:
    """Samples of the observable at one resolution, less that at the one before if there is one.

    `cost` counts the updates of one unknown in a sample. Unlike a time, it is the same everywhere.
    """

    def __init__(self, fine: Resolution, coarse: Resolution | None, seed: int) -> None:
        self._fine, self._coarse, self._seed = fine, coarse, seed
        self.dt, self.paths, self._seconds = fine.scheme.dt, 0, 0.0
        self.cost = sum(one.steps * one.unknowns for one in (fine, coarse) if one)
        self._moments: list[Moments] = []

    def sample(self, count: int, report: Callable[[int], Any]) -> None:
        """Brings the paths up to `count`, and reports the cost of each wave."""
        started = time.perf_counter()
        with self._fine.simulation._team() as team:
            for wave in team.waves(range(self.paths, count)):
                blocks = team.collect(team.map(self._block, team.share(wave)))
                self._moments = [functools.reduce(operator.add, self._moments + blocks)]
                report(len(wave) * self.cost)
        self.paths, self._seconds = count, self._seconds + time.perf_counter() - started

    def summary(self) -> LevelSummary:
        [moments] = self._moments
        return LevelSummary(
            dt=self.dt,
            unknowns=self._fine.unknowns,
            paths=self.paths,
            mean=float(moments.mean[0]),
            variance=float(moments.variance[0]),
            plain_variance=float(moments.variance[1]),
            cost=self.cost,
            seconds=self._seconds,
        )

    def _block(self, numbers: range) -> Moments:
        """Of the correction, and of the fine value alone."""
        fine = Paths(self._fine.scheme, self._seed, numbers)
        try:
            coarse = self._coarse_values(fine)
            fine.advance_to(self._fine.steps)
        except BlowUpError as error:
            error.add_note(
                f"That seed is the one of the level with noise_dt = {self.dt:g}, whose paths take "
                "that step and the coarser one. Start multilevel from a smaller dt."
            )
            raise
        values = self._fine.observe(fine)
        samples = np.array([values - coarse, values])
        if not np.isfinite(samples).all():
            raise ValueError(
                f"observable is not finite on a path of the level with dt = {self.dt:g}. Make it "
                "defined for every value that the solution takes."
            )
        return Moments.of(samples)

    def _coarse_values(self, fine: Paths) -> np.ndarray | float:
        """The observable on the coarse twins of `fine`. On one mesh, `fine` advances with them."""
        if self._coarse is None:
            return 0.0
        scheme = copy.copy(self._coarse.scheme)
        scheme.noise_dt, scheme.draws = self.dt, self._fine.steps // self._coarse.steps
        coarse = Paths(scheme, self._seed, fine.numbers)
        while scheme.model is fine.scheme.model and coarse.index < self._coarse.steps:
            coarse.advance(functools.reduce(operator.add, map(_step, [fine] * scheme.draws)))
        coarse.advance_to(self._coarse.steps)
        return self._coarse.observe(coarse)


class Hierarchy:
    """The resolutions of a call, each built when it is first needed. There are `size` at most."""

    def __init__(
        self,
        problem: Any,
        T: float,
        observable: Any,
        dt: float,
        refinement: int,
        max_levels: int,
        settings: dict[str, Any],
    ) -> None:
        if "noise_dt" in settings:
            raise TypeError("multilevel sets noise_dt on each level itself. Leave it out.")
        self.size, self._problem = max_levels, problem
        if isinstance(problem, Sequence) and not isinstance(problem, str):
            if len(problem) < 2:
                raise ValueError(
                    f"problem lists {len(problem)} levels, and the bias test needs 2 or more. Add "
                    "finer meshes, or pass one Problem, not in a list, for levels in the step."
                )
            self.size, self._problem = min(max_levels, len(problem)), problem.__getitem__
            for index, one in enumerate(problem):
                check_shareable(one, f"problem on level {index}")
        elif not isinstance(problem, Problem) and not callable(problem):
            raise TypeError(
                "problem must be an sx.Problem, a list of them on ever finer meshes, or a function "
                f"from the level to one, but is {problem!r}."
            )
        self._T, self._observable, self._settings = T, observable, settings
        self._refinement, self._built = refinement, list[Resolution]()
        self.first = self._build(dt)

    def level(self, index: int, seed: int) -> Level:
        """Level `index`, with Brownian paths that no other level has."""
        while len(self._built) <= index:
            self._build(self.first.scheme.dt / self._refinement ** len(self._built))
        own = np.random.SeedSequence(seed, spawn_key=(2, index)).generate_state(1, np.uint64)
        return Level(self._built[index], self._built[index - 1] if index else None, int(own[0]))

    def check_ranks(self, team: Team, **exact: Any) -> None:
        """Ranks that share the paths must be asked the same."""
        if team.across.size == 1:
            return
        exact |= {"refinement": self._refinement, "max_levels": self.size}
        mine = identify(self.first.scheme, self.first.steps, self.first.observables, **exact)
        check_ranks(team, self.first.scheme.model, mine)

    def _build(self, dt: float) -> Resolution:
        index, problem = len(self._built), self._problem
        if index and isinstance(problem, Problem):
            simulation, old = self.first.simulation, self.first.scheme
            scheme = Scheme(old.model, old.integrator, old.backend, dt, dt)
            observables = self.first.observables
        else:
            if not isinstance(problem, Problem):
                check_shareable(problem := problem(index), f"problem on level {index}")
            simulation = Simulation(problem, dt, **self._settings)
            scheme = simulation._scheme
            observables = Observables({"observable": self._observable}, scheme.model)
        built = Resolution(simulation, scheme, multiple(self._T, "T", scheme.dt, "dt"), observables)
        if index and built.unknowns < self._built[-1].unknowns:
            raise ValueError(
                f"problem has {built.unknowns} unknowns on level {index}, fewer than on the level "
                "before. Order the meshes from coarse to fine."
            )
        self._built.append(built)
        return built


def _step(paths: Paths) -> np.ndarray:
    """Takes one step, and returns its increments."""
    dW = paths.scheme.increments(paths.seed, paths.numbers, paths.index)
    paths.advance(dW)
    return dW
