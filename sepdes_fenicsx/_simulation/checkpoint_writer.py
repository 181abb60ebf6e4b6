"""Saves the frame loop and the data of its observers to a checkpoint."""

import time
from collections.abc import Sequence

from .._discretization import Unknowns
from .._io import Arrays, CheckpointFile, Header, RunIdentity, StoredCheckpoint
from .._stepping import PathState
from .frame_loop import FrameLoop
from .observer_interface import CheckpointPart

FINISHED = "finished/"


class CheckpointWriter:
    """Writes nodes in the order of their ids, so that any layout of ranks can read them.

    `paths` is the end of the paths that the call asks for. The result of an `earlier` call, which
    this one extends, stays in the file until this one has finished too.
    """

    def __init__(
        self,
        file: CheckpointFile,
        identity: RunIdentity,
        loop: FrameLoop,
        paths: int,
        unknowns: Unknowns,
        parts: Sequence[CheckpointPart],
        earlier: StoredCheckpoint | None,
    ) -> None:
        self._file, self._identity, self._loop, self._paths = file, identity, loop, paths
        self._unknowns, self._parts, self._earlier = unknowns, parts, earlier
        self._pool, self._due = loop.paths.pool, 0.0
        self._records = set[str](file.header["identity"].get("records", ()) if file.header else ())
        self._pool.all_ranks.barrier()  # All ranks have opened the file before it is replaced.

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self) -> None:
        start, header = time.monotonic(), dict[str, object]()
        self._file.write(header, self._arrays(header))
        # Saving takes at most about 3% of the time.
        self._due = time.monotonic() + max(1.0, 30 * (time.monotonic() - start))

    def keep_final_states(self) -> None:
        """Keeps the states of a round that has finished, for a call with a later T."""
        failure, blocks = None, self._loop.paths.blocks
        if any(self._pool.all_ranks.allgather(any(block.state().indivisible for block in blocks))):
            return  # The result needs no states, so a later T computes these again.
        try:
            for state in self._active_states():
                self._loop.saved_states.put(state, self._file.path.parent)
        except OSError as error:
            failure = error
        self._file.check(failure)

    def _arrays(self, header: Header) -> Arrays:
        """The arrays of the file. It fills in the header as it goes."""
        loop, paths, identity = self._loop, self._loop.paths, self._identity
        progress = loop.progress
        self._records |= identity.records()
        header["identity"] = {
            "exact": identity.exact,
            "digests": identity.digests,
            "revision": identity.revision,
            "records": sorted(self._records),
            "arrays": list(identity.arrays),
        }
        yield from ((f"data/{i}", v.array) for i, v in enumerate(identity.arrays.values()))
        header["paths"], header["dropped"] = self._paths, sorted(paths.dropped.items())
        header["wave"] = [loop.done, paths.numbers[-1] + 1 if progress.active else loop.done]
        header["step"], header["frame"] = paths.step, loop.frame
        header["blocks"], header["held"] = [], []
        waiting = loop.saved_states.states(without={*progress.active, *paths.dropped})
        for states in (self._active_states(), waiting):
            for state in states:
                span = range(state.numbers[0], state.numbers[-1] + 1)
                header["blocks"].append([span.start, span.stop])
                gaps = sorted({*span} - {*state.numbers})
                header["held"].append([state.step, list(state.memory), gaps, *state.tracked])
                arrays = enumerate(state.arrays)
                yield from ((f"block/{span.start}/{j}", array) for j, array in arrays)
        if self._earlier and loop.done < self._paths and self._pool.is_root:
            yield from _earlier_result(self._earlier, header)
        for part in self._parts:
            yield from part.save(header, progress)

    def _active_states(self) -> list[PathState]:
        """The blocks of the current round with all their nodes, on the first of all ranks."""
        states = self._loop.paths.map(
            lambda block: block.state().checked().whole(self._unknowns, block.scheme.trackers)
        )
        states = self._pool.gather(states)
        return states if self._pool.is_root else []


def _earlier_result(earlier: StoredCheckpoint, header: Header) -> Arrays:
    """The arrays that the result of the earlier call needs. Its paths' states are left out."""
    names = [name.removesuffix(".npy") for name in earlier.header["members"]]
    names = [name for name in names if name.startswith(("observables", "frame/", "recorded/"))]
    members = [f"{name}.npy" for name in names]
    header["finished"] = earlier.header | {"blocks": [], "held": [], "members": members}
    yield from ((FINISHED + name, earlier.read(name)) for name in names)
