"""Sets up the observers for one `run` or `ensemble`, runs the frame loop and builds the result."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._diagnostics import CheckedCall, Findings, PilotPlan
from .._discretization import EventTracker, ObservableSet
from .._errors import AccuracyWarning, BlowUpError
from .._io import CHECKPOINT_VERSION, CheckpointFile, RunIdentity, SavedStates, identify
from .._parallel import warn
from .._problem import Running
from .._stepping import Scheme, WorkerPool
from . import signals
from .checkpoint_resumption import ResumePlan
from .checkpoint_writer import CheckpointWriter
from .error_estimates import Errors, estimated_errors, may_have_outlier
from .frame_loop import FrameLoop
from .frame_statistics import FrameStatistics
from .observer_interface import CheckpointPart, Observer
from .observers.accuracy_checks import PecletCheck
from .observers.observables import ObservablesObserver
from .observers.paraview import ParaViewObserver
from .observers.recorder import MemoryRecorder, Recorder
from .observers.streaming_recorder import StreamingRecorder
from .pilot_checks import PathsWithSnapshot, PilotChecks
from .progress_bar import progress_bar
from .provenance import provenance, solver_names
from .result_assembly import ensemble_result, result_functions
from .results import EnsembleResult, RunResult
from .run_request import RunRequest


class RunContext:
    """One call of `run` or `ensemble`. It goes on from the `checkpoint`, and saves to it.

    `changed_data` has digests of the data that have changed since the model was built. `plan` is
    for the check that follows, if there is one.
    """

    def __init__(
        self,
        scheme: Scheme,
        request: RunRequest,
        observables: ObservableSet,
        pool: WorkerPool,
        seed: int,
        checkpoint: CheckpointFile | None,
        changed_data: Mapping[str, str],
        plan: PilotPlan | None,
    ) -> None:
        self._scheme, self._request, self._pool, self._seed = scheme, request, pool, seed
        self._provenance, model = provenance(scheme, request.times[-1]), scheme.model
        about = {"seed": seed, **self._provenance["settings"]}
        resumption = ResumePlan(checkpoint, request) if checkpoint else None
        only_reads = bool(resumption and resumption.only_reads)

        self._statistics = statistics = FrameStatistics(request, pool, model.unknowns)
        self._observed = ObservablesObserver(request, pool, observables)
        self._recorder: Recorder | None = None
        if request.record_to:
            self._recorder = StreamingRecorder(request, pool, scheme, about, only_reads)
        elif request.recorded:
            self._recorder = MemoryRecorder(request, pool, scheme)
        observers: list[Observer] = [self._observed, PecletCheck(request, pool, model)]
        observers += filter(None, [self._recorder])
        # The frames of a run that has gone further cannot be written again, so they stay.
        if request.output and (request.ensemble or not only_reads):
            observers.append(
                ParaViewObserver(request, pool, scheme, seed, statistics, self._observed, about)
            )

        self._warn_of_late_starts(observables.trackers)
        tracking = scheme.with_trackers(observables.trackers)
        paths = PathsWithSnapshot(pool, tracking, seed, "drop" if request.drops else "finish lower")
        self._paths, self._plan, self._observables = paths, plan, observables
        if plan and plan.spans and plan.spans[-1].start > 0:
            paths.keep(plan.spans[-1].start, request.numbers[: plan.paths])
        saved_states = SavedStates(pool, tracking)
        self._loop = loop = FrameLoop(request, paths, statistics, saved_states, observers)
        self._observers, self._stopped = observers, False
        self._writer: CheckpointWriter | None = None
        if not (checkpoint and resumption):
            return

        @functools.cache
        def identity(steps: int, version: int) -> RunIdentity:
            made = identify(
                scheme, steps, observables, request.numbers, seed, request.settings, version
            )
            made.digests.update(changed_data)
            return made

        parts = [statistics, *(o for o in observers if isinstance(o, CheckpointPart))]
        resumption.verify(identity, scheme, observables)
        resumption.restore(loop, parts)
        if not only_reads:
            call = (
                identity(request.steps[-1], CHECKPOINT_VERSION),
                loop,
                request.numbers.stop,
                model.unknowns,
            )
            self._writer = CheckpointWriter(checkpoint, *call, parts, resumption.earlier)

    def compute(self, show_progress: bool | None, received_signals: Sequence[int]) -> None:
        """Runs the loop. Once a rank has received a signal, all save their work and stop."""
        loop, request, writer = self._loop, self._request, self._writer
        steps, self._was_finished = request.steps[-1], loop.done == request.numbers.stop

        def pause() -> None:
            finished = (loop.done - request.numbers.start) * steps
            bar.update(finished + len(loop.paths.numbers) * loop.paths.step - bar.n)
            if request.output or request.checkpoint or request.record_to:
                self._save_or_stop(max(received_signals, default=0))

        with contextlib.ExitStack() as stack:
            stack.callback(loop.saved_states.clear)
            stack.callback(self._statistics.close)
            total = len(request.numbers) * steps
            bar = stack.enter_context(progress_bar(self._pool, total, show_progress))
            for observer in self._observers:
                observer.begin(loop.progress)
                stack.push(functools.partial(self._end, observer))
            if writer:
                writer.save()
            loop.run(pause, writer.keep_final_states if writer else lambda: None)
            # With nothing finished, the last save before a blow-up is worth more than one after it.
            if loop.progress.finished:
                if writer:
                    writer.save()
                self._final = self._statistics.final_fields()
        # The steps may have set up further solvers.
        self._provenance["settings"]["solvers"] = solver_names(self._scheme, self._pool)

    def run_result(self) -> RunResult:
        if self._loop.paths.failure:
            raise self._loop.paths.failure
        numbers, recorder = self._request.numbers, self._recorder
        recorded = recorder.arrays(self._loop.progress) if recorder else {}
        return RunResult(
            result_functions(self._scheme.model, self._final, self._seed, numbers)["path"],
            self._request.times,
            {name: values[0] for name, values in self._observed.arrays(numbers).items()},
            self._seed,
            numbers.start,
            recorded={name: values[0] for name, values in recorded.items()},
            parameters={
                name: float(values[0]) for name, values in self._parameters(numbers).items()
            },
            **self._provenance,
        )

    def ensemble_result(self) -> EnsembleResult:
        paths, progress = self._loop.paths, self._loop.progress
        if not progress.finished:
            raise paths.failure or self._all_dropped()
        result = ensemble_result(
            self._scheme.model,
            self._final,
            self._seed,
            range(self._loop.done),
            paths=len(progress.finished),
            times=self._request.times,
            observables=self._observed.arrays(progress.finished),
            recorded=self._recorder.arrays(progress) if self._recorder else {},
            dropped=sorted(paths.dropped),
            parameters=self._parameters(progress.finished),
            **self._provenance,
        )
        if paths.failure:
            paths.failure.result = result
            raise paths.failure
        if paths.dropped:
            self._warn_of_dropped_paths()
        return result

    def errors(
        self, checks: PilotChecks, requested: bool, of_chosen_steps: Findings | None
    ) -> Errors | None:
        """Checks the finished call and warns of large errors. Chosen steps, only on request."""
        if not self._plan:
            return None
        request, finished = self._request, self._loop.progress.finished
        observed = self._observed.arrays(finished)
        passages = [self._observables.names[place] for place in self._observables.passage_places]
        for name in passages:  # As for the pilot paths.
            observed[name] = np.minimum(observed[name], request.times)
        if of_chosen_steps and not requested:
            findings = of_chosen_steps
        elif self._was_finished:
            findings = Findings(notes=["Nothing was checked: the result is from a checkpoint."])
        else:
            states, numbers, tracked = self._paths.snapshot()
            parameters = self._scheme.parameters(self._seed, numbers)
            scheme = self._scheme.with_parameters(self._scheme.chosen.shuffled())
            findings = checks.of_call(
                CheckedCall(
                    scheme, self._observables, request.steps, self._pool, parameters, tracked
                ),
                self._plan,
                states=states,
                observe=request.observe,
                observed=list(observed.values()),
                suspects=self._suspect_parameters(finished),
                requested=requested,
            )
            if of_chosen_steps:
                findings = replace(findings, notes=[*of_chosen_steps.notes, *findings.notes])
        if passages and (requested or of_chosen_steps):
            note = (
                f"The errors of {', '.join(map(repr, passages))} are those of the mean time, where "
                "a path that has not reached the level counts with the time of the frame."
            )
            findings = replace(findings, notes=[*findings.notes, note])
        return estimated_errors(
            self._scheme.model,
            findings,
            steps=request.steps,
            paths=len(finished),
            deviation=self._final["standard_deviation"] if request.ensemble else None,
            observed=observed,
            requested=requested,
        )

    def _parameters(self, paths: Sequence[int]) -> dict[str, np.ndarray]:
        return self._scheme.parameters(self._seed, paths).numbers

    def _suspect_parameters(self, paths: Sequence[int]) -> dict[str, np.ndarray]:
        """Those of the paths, if one of them may be unstable."""
        model = self._scheme.model
        if len(paths) < 2 or not model.dependences.terms.parameters:
            return {}
        is_suspect = may_have_outlier(model.unknowns, self._final, len(paths))
        return self._parameters(paths) if self._pool.all_ranks.bcast(is_suspect) else {}

    def _save_or_stop(self, signal: int) -> None:
        news = (signal, bool(self._writer and self._writer.is_due))
        signal, due = map(max, zip(*self._pool.all_ranks.allgather(news), strict=True))
        if self._writer and (signal or due):
            self._writer.save()
        if signal:
            self._stopped = True
            signals.stop(signal)

    def _end(self, observer: Observer, _: object, error: BaseException | None, __: object) -> None:
        interrupted = isinstance(error, KeyboardInterrupt | SystemExit)
        together = self._stopped or (interrupted and self._pool.all_ranks.size == 1)
        observer.end(self._loop.progress, together or isinstance(error, BlowUpError | None))

    def _all_dropped(self) -> BlowUpError:
        paths = self._loop.paths
        error = paths.unsolved or BlowUpError(paths.dropped[0], self._seed, 0)
        error.add_note(f"All {len(self._request.numbers)} paths blew up, so none is left to keep.")
        return error

    def _warn_of_late_starts(self, trackers: Mapping[str, EventTracker]) -> None:
        T, events = self._request.T, [tracker.event for tracker in trackers.values()]
        for event in events:
            if isinstance(event, Running) and event.after > T:
                message = (
                    f"{event.label} begins after T = {T:g}, so it shows only the present value. "
                    "Use an earlier after, or a later T."
                )
                warn(self._pool.all_ranks, message)

    def _warn_of_dropped_paths(self) -> None:
        paths, first = self._loop.paths, min(self._loop.paths.dropped)
        message = (
            f"{len(paths.dropped)} of {len(self._request.numbers)} paths blew up and were dropped, "
            f"such as path {first} at t = {paths.dropped[first]:g}; result.dropped lists them. The "
            "statistics are conditional on not blowing up, and so are biased. A path that is only "
            "about to blow up is kept and can swamp the mean, but not a Quantile. If the equation "
            "itself does not blow up, use a smaller dt or the integrator 'tamed'."
        ) + (f" {paths.unsolved}" if paths.unsolved else "")
        warn(self._pool.all_ranks, message, AccuracyWarning)
