"""Runs the checks with pilot paths for the calls on one Simulation, and remembers them."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .._diagnostics import (
    CheckedCall,
    Findings,
    PilotPlan,
    check_extremes,
    check_mesh,
    check_step,
    plan_pilots,
)
from .._discretization import DiscreteModel, ObservableSet, Observe, Tracked
from .._errors import AccuracyWarning
from .._linalg import Block
from .._parallel import warn
from .._problem import Problem
from .._stepping import ActivePaths, PathState, Scheme, WorkerPool

REMEMBERED_CALLS = 64


class PilotChecks:
    """A call like an earlier one gets that one's findings and warnings, whatever its seed."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._remembered = collections.deque[tuple[object, Findings]](maxlen=REMEMBERED_CALLS)

    def of_call(
        self,
        call: CheckedCall,
        plan: PilotPlan,
        *,
        states: dict[int, Block],
        observe: Observe,
        observed: Sequence[np.ndarray],
        suspects: Mapping[str, np.ndarray],
        requested: bool,
    ) -> Findings:
        """Checks the step of a `run` or an `ensemble`, and the mesh too if that is `requested`.

        `states` and `observed` are as for `check_step`, and `observe` is the user's argument.
        `suspects` has the parameters of the call's paths, if their extremes are to be tried.
        """

        def check() -> Findings:
            step = check_step(call, plan, states, observed, all_frames=requested)
            if not requested:
                return step.with_mesh(Findings.skipped("mesh", "check=True does it"))
            return step.with_mesh(check_mesh(call, self._problem, observe, plan.paths))

        paths_at_starts = {step: u.shape[1] for step, u in states.items()}
        likeness = (
            plan,
            paths_at_starts,
            call.steps,
            requested,
            fingerprint(call.observables, call.scheme.model, call.scheme.grid.time(call.steps[-1])),
            _rough_parameters(call.scheme),
        )
        findings = self._once(likeness, check, call.pool)
        if findings.warnings or not (suspects and plan.first_steps):
            return findings
        extremes = call.attempt("step", lambda: check_extremes(call, suspects, plan.first_steps))
        for message in extremes.warnings:
            warn(call.pool.all_ranks, message, AccuracyWarning)
        return dataclasses.replace(findings, notes=[*extremes.notes, *findings.notes])

    def of_steps(
        self,
        scheme: Scheme,
        steps: range,
        states: Sequence[PathState],
        paths: int,
        pool: WorkerPool,
    ) -> bool:
        """Checks steps by hand, from this rank's earlier `states`. Returns whether it warned."""
        plan = plan_pilots(scheme, steps, paths, thorough=False)
        if plan.spans and not plan.whole:  # Only a window at the start has states to begin in.
            length = sum(len(span) for span in plan.spans)
            plan = dataclasses.replace(plan, spans=(steps[:length],))
        plan = dataclasses.replace(plan, first_steps=0)  # The user may have changed the paths.

        def check() -> Findings:
            own = [
                dataclasses.replace(state, memory={}).select(
                    range(min(len(state.numbers), plan.paths))
                )
                for state in states[: plan.paths]
            ]
            first = PathState.joined(pool.collect(own))
            parameters = scheme.parameters(0, first.numbers, first)
            no_observables = ObservableSet(None, scheme.model)
            call = CheckedCall(scheme, no_observables, [steps.stop], pool, parameters)
            return check_step(call, plan, {steps.start: first.u}, [], all_frames=True)

        return bool(self._once((plan, _rough_parameters(scheme)), check, pool).warnings)

    def _once(self, likeness: object, check: Callable[[], Findings], pool: WorkerPool) -> Findings:
        findings = next((found for key, found in self._remembered if key == likeness), None)
        # Some ranks may have made the earlier call without the others.
        known_to_all = all(pool.all_ranks.allgather(findings is not None))
        if findings is None or not known_to_all:
            findings = check()
            self._remembered.appendleft((likeness, findings))
        for message in findings.warnings:
            warn(pool.all_ranks, message, AccuracyWarning)
        return findings


def _rough_parameters(scheme: Scheme) -> object:
    """Calls are alike while their chosen parameters stay within powers of two, as in a fit."""
    return {
        name: [(np.sign(end), np.frexp(end)[1]) for end in (values.min(), values.max())]
        for name, values in scheme.chosen.values.items()
    }


def fingerprint(observables: ObservableSet, model: DiscreteModel, t: float) -> object:
    """Each call compiles its observables anew, so they are told apart by their values."""
    arbitrary_state = 1 + np.cos(np.arange(model.unknowns.rows))[:, None] / 2
    with np.errstate(all="ignore"):
        values = observables(t, arbitrary_state)
    return tuple(observables.names), tuple(observables.events.items()), values.tobytes()


class PathsWithSnapshot(ActivePaths):
    """Keeps a copy of a few paths at one step, from which pilot paths can start."""

    _snapshot_step: int | None = None

    def keep(self, step: int, numbers: range) -> None:
        """Asks for a copy of the paths with these numbers, as they pass that step."""
        self._snapshot_step, self._wanted = step, numbers
        self._copies = dict[int, PathState]()  # By the number of the path.

    def advance(self, until: int) -> Iterator[int]:
        if self._snapshot_step is not None and self.step <= self._snapshot_step < until:
            yield from super().advance(self._snapshot_step)
            for block in self.blocks:
                state = PathState(block.numbers, self.step, block.u, {}, block.tracked)
                for column, path in enumerate(block.numbers):
                    if path in self._wanted:
                        self._copies[path] = state.select([column])
        yield from super().advance(until)

    def snapshot(self) -> tuple[dict[int, Block], Sequence[int], Tracked]:
        """{step: paths}, their numbers and their memories. A checkpoint may have had none there."""
        if self._snapshot_step is None:
            return {}, [], {}
        copies = dict(self.pool.collect(list(self._copies.items())))
        if not (numbers := self.kept(sorted(copies))):
            return {}, [], {}
        state = PathState.joined([copies[path] for path in numbers])
        return {self._snapshot_step: state.u}, numbers, state.tracked
