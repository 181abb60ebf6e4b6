"""The observer that saves a course and its other observers, and resumes them."""

import time
from collections.abc import Sequence
from typing import Self

import numpy as np

from .._discrete import Observables, Unknowns
from .._errors import PluginError
from .._parallel import together, warn
from .._paths import Batch, Scheme
from . import signals, version1
from .archive import Archive, Arrays, Header
from .course import Course, Observer
from .identity import Identity


class Checkpoint(Observer):
    """Nodes are stored in the order of their ids, so any layout reads them.

    `received` lists the signals that wait for a save.
    """

    def __init__(
        self,
        archive: Archive,
        identity: Identity,
        course: Course,
        unknowns: Unknowns,
        observers: Sequence[Observer],
        received: Sequence[int],
    ) -> None:
        self._archive, self._identity, self._course = archive, identity, course
        self._unknowns, self._all, self._received = unknowns, [self, *observers], received
        self._records = set[str]()
        if header := archive.header:
            self._records.update(header["identity"].get("records", ()))
            if (held := header["wave"][1]) > course.numbers.stop:
                raise archive.refusal(f"holds {held} paths, more than paths={len(course.numbers)}")
            for observer in self._all:
                observer.restore(archive, header)

    def __enter__(self) -> Self:
        self._course.paths.team.everyone.barrier()  # All have read the file that is now replaced.
        self._write()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            self._write()

    def pause(self) -> None:
        news = (max(self._received, default=0), time.monotonic() >= self._due)
        received, due = map(
            max, zip(*self._course.paths.team.everyone.allgather(news), strict=True)
        )
        if received or due:
            self._write()
        if received:
            signals.stop(received)

    def save(self, header: Header) -> Arrays:
        paths, identity = self._course.paths, self._identity
        self._records |= identity.records()
        header["identity"] = {
            "exact": identity.exact,
            "digests": identity.digests,
            "revision": identity.revision,
            "records": sorted(self._records),
        }
        header["identity"]["arrays"] = list(identity.arrays)
        yield from ((f"data/{i}", v.array) for i, v in enumerate(identity.arrays.values()))
        states = paths.team.gather(paths.map(self._state))
        header["wave"], header["step"] = [paths.numbers.start, paths.numbers.stop], paths.step
        header["frame"] = self._course.frame
        header["blocks"] = [[numbers.start, numbers.stop] for numbers, _ in states]
        header["state"] = list(states[0][1])[1:] if states else []
        for numbers, state in states:
            yield from ((f"block/{numbers.start}/{j}", v) for j, v in enumerate(state.values()))

    def restore(self, archive: Archive, header: Header) -> None:
        paths = self._course.paths
        paths.start(range(*header["wave"]))
        paths.step, self._course.frame = header["step"], header["frame"]

        def read(j: int, mine: range) -> np.ndarray:
            pieces = [
                archive.read(f"block/{start}/{j}")[
                    ..., max(mine.start - start, 0) : mine.stop - start
                ]
                for start, stop in header["blocks"]
                if start < mine.stop and mine.start < stop
            ]
            whole = np.concatenate(pieces, axis=-1)
            return np.ascontiguousarray(self._unknowns.own(whole)) if whole.ndim > 1 else whole

        for batch in paths.blocks:
            batch.u, batch.index = read(0, batch.numbers), paths.step
            for j, key in enumerate(header["state"], 1):
                batch.system.state[key] = read(j, batch.numbers)

    def _state(self, batch: Batch) -> tuple[range, dict[str | None, np.ndarray]]:
        state: dict[str | None, np.ndarray] = {None: self._unknowns.whole(batch.u)}
        for key, values in sorted(batch.system.state.items()):
            shape = np.shape(values)
            if not isinstance(key, str) or shape not in (batch.u.shape, batch.u.shape[1:]):
                raise PluginError(
                    f"system.state[{key!r}] has shape {shape} and cannot be saved. Use string "
                    "keys, and keep blocks of the shape of u or one number per path."
                )
            state[key] = self._unknowns.whole(values) if len(shape) == 2 else np.asarray(values)
        return batch.numbers, state

    def _write(self) -> None:
        start, header = time.monotonic(), dict[str, object]()
        self._archive.write(header, (array for one in self._all for array in one.save(header)))
        # Saving takes at most about 3% of the time.
        self._due = time.monotonic() + max(1.0, 30 * (time.monotonic() - start))


def verify(
    archive: Archive, identity: Identity, scheme: Scheme, steps: int, observables: Observables
) -> None:
    """Refuses a checkpoint of another call, and warns of corrections since it was written."""
    if not archive.header:
        return
    saved, comm = archive.header["identity"], scheme.model.unknowns.comm
    corrected = list[str]()
    if archive.header["version"] == 1:
        reason, corrected = version1.compare(saved, identity.exact, scheme, steps, observables)
    else:
        theirs, ours = saved["exact"]["integrator"][1], identity.exact["integrator"][1]
        for key in saved["records"]:
            theirs.pop(key, None)
            theirs |= {key: ours[key]} if key in ours else {}
        with together(comm):
            places = {key: f"data/{i}" for i, key in enumerate(saved["arrays"])}

            def read(key: str) -> np.ndarray:
                return archive.read(places[key]) if key in places else np.empty((0, 0))

            compare = identity.difference
            reason = compare(saved["exact"], saved["digests"], read) if comm.rank == 0 else None
    if reason := comm.bcast(reason):
        raise archive.refusal(f"belongs to {reason}")
    if saved.get("revision", 0) != identity.revision:
        corrected.append(f"the integrator {identity.exact['integrator'][0]!r}")
    message = (
        f"Since the checkpoint '{archive.path}' was written, these have been corrected: "
        f"{'; '.join(dict.fromkeys(corrected))}. What it holds was computed in the old way, and "
        "the rest will be in the new one. For one consistent result, start with a new checkpoint."
    )
    warn(comm, message if corrected else None)
