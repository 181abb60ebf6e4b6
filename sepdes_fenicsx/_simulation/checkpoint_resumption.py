"""Checks that a checkpoint belongs to a call, and restores the frame loop from it."""

import bisect
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._discretization import ObservableSet
from .._io import CheckpointFile, RunIdentity, StoredCheckpoint, version1
from .._parallel import share_errors, warn
from .._stepping import Scheme
from .checkpoint_writer import FINISHED
from .frame_loop import FrameLoop
from .observer_interface import CheckpointPart
from .run_request import RunRequest


class ResumePlan:
    """Refuses a checkpoint of another call, or one that has gone further than this one asks.

    `earlier` is the last call that has finished in the file. `only_reads` says that this call asks
    for a finished result, while the file has a longer call under way that must not be lost.
    """

    def __init__(self, file: CheckpointFile, request: RunRequest) -> None:
        self._file, self._request, self.only_reads = file, request, False
        self._stored: StoredCheckpoint | None = None
        self.earlier: StoredCheckpoint | None = None
        if not (header := file.header):
            return
        self._latest = self._stored = latest = StoredCheckpoint(file, header, request.numbers.start)
        if latest.complete:
            self.earlier = latest
        elif "finished" in header:
            self.earlier = StoredCheckpoint(
                file, header["finished"], request.numbers.start, FINISHED
            )
        self._calls = [call for call in (latest, self.earlier) if call and call.finished]
        for call in [] if latest.complete else self._calls:
            if (call.done, call.steps) == (request.numbers.stop, request.steps):
                self._stored, self.only_reads = call, True

    def verify(
        self,
        identify: Callable[[int, int], RunIdentity],
        scheme: Scheme,
        observables: ObservableSet,
    ) -> None:
        """`identify` gives the call's identity over so many steps, in a version of the format."""
        if not self._stored:
            return
        request, latest, last = self._request, self._latest, self._request.steps[-1]
        identity = identify(latest.steps[-1], latest.header["version"])
        then = latest.header["identity"]["exact"]
        if latest.steps[-1] != last and (request.every is None or self._same_frames()):
            identity = dataclasses.replace(
                identity, exact=identity.exact | {"every": then["every"]}
            )
        reached = scheme.grid.time(max(call.reached for call in [latest, *self._calls]))
        _verify(self._file, identity, scheme, latest.steps[-1], reached, observables)
        lost = [path for path in self._stored.dropped if path in request.numbers]
        if lost and not request.drops:
            raise self._file.refusal(f"has dropped path {min(lost)}, with on_blow_up='drop'")
        for call in [] if self.only_reads else [latest, *self._calls]:
            if call.stop > request.numbers.stop:
                raise self._gone_further(
                    f"holds {call.stop} paths, more than paths={len(request.numbers)}"
                )
            if call.reached >= last != call.steps[-1]:
                t = scheme.grid.time(call.reached)
                raise self._gone_further(f"belongs to another T, and has come to t = {t:.12g}")

    def restore(self, loop: FrameLoop, parts: Sequence[CheckpointPart]) -> None:
        """Restores them all, or none with a warning that the paths begin again."""
        if not (stored := self._stored):
            return
        reasons = [self._why_not_resume(stored), *(part.why_not_resume(stored) for part in parts)]
        if reason := next(filter(None, reasons), None):
            message = (
                f"The checkpoint '{self._file.path}' {reason}. The paths begin again at t = 0."
            )
            warn(loop.paths.pool.all_ranks, message)
            return
        loop.paths.dropped = {p: t for p, t in stored.dropped.items() if p in self._request.numbers}
        if stored.steps[-1] == self._request.steps[-1]:
            loop.done = stored.done
        for block in stored.blocks:
            if loop.paths.pool.is_root:
                loop.saved_states.add(block)
            if loop.done in block.numbers:
                loop.frame = bisect.bisect(self._request.steps, block.step)
        for part in parts:
            part.restore(stored)

    def _same_frames(self) -> bool:
        """Whether both calls have the same frames before the end of the shorter one."""
        short, long = sorted([self._latest.steps, self._request.steps], key=lambda steps: steps[-1])
        return short[:-1] == long[: bisect.bisect_left(long, short[-1])]

    def _why_not_resume(self, stored: StoredCheckpoint) -> str | None:
        steps = self._request.steps
        if steps == stored.steps:
            return None
        saved = {*stored.dropped, *(path for block in stored.blocks for path in block.numbers)}
        if not saved.issuperset(range(stored.done - stored.finished, stored.done)):
            return "does not hold the states of its finished paths"
        if not {step for step in steps if step <= stored.reached} <= {*stored.steps}:
            return (
                "lacks frames that this T has by default. To go on at no cost another time, give "
                "the same every= to both calls"
            )
        return None

    def _gone_further(self, reason: str) -> ValueError:
        paths = "paths={0.finished} and " * self._request.ensemble
        calls = dict.fromkeys((paths + "T={0.T!r}").format(call) for call in self._calls)
        return self._file.refusal(reason + "".join(f"; it has the result for {c}" for c in calls))


def _verify(
    file: CheckpointFile,
    identity: RunIdentity,
    scheme: Scheme,
    steps: int,
    reached: float,
    observables: ObservableSet,
) -> None:
    """Refuses a checkpoint of another call, and warns of corrections since it was written."""
    assert file.header
    saved, comm = file.header["identity"], scheme.model.unknowns.comm
    corrected = list[str]()
    if file.header["version"] == 1:
        reason, corrected = version1.compare(saved, identity.exact, scheme, steps, observables)
    else:
        theirs, ours = saved["exact"]["integrator"][1], identity.exact["integrator"][1]
        for key in saved["records"]:
            theirs.pop(key, None)
            theirs |= {key: ours[key]} if key in ours else {}
        with share_errors(comm):
            places = {key: f"data/{i}" for i, key in enumerate(saved["arrays"])}

            def read(key: str) -> np.ndarray:
                return file.read(places[key]) if key in places else np.empty((0, 0))

            stored = (saved["exact"], saved["digests"], read)
            reason = identity.difference(*stored, reached) if comm.rank == 0 else None
    if reason := comm.bcast(reason):
        raise file.refusal(f"belongs to {reason}")
    if saved.get("revision", 0) != identity.revision:
        corrected.append(f"the integrator {identity.exact['integrator'][0]!r}")
    message = (
        f"Since the checkpoint '{file.path}' was written, these have been corrected: "
        f"{'; '.join(dict.fromkeys(corrected))}. What it holds was computed in the old way, and "
        "the rest will be in the new one. For one consistent result, start with a new checkpoint."
    )
    warn(comm, message if corrected else None)
