"""How far a run or an ensemble has come, and how that is saved and restored."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import PluginError
from .checkpoint import Checkpoint
from .paths import Paths, Scheme
from .statistics import FrameStore, Moments
from .team import Team


class Tally:
    """The paths before `wave` are finished. Those in it have taken `step` steps, and are counted
    in the first `frame` frames. `blocks` are this group's share of them.
    """

    def __init__(
        self, scheme: Scheme, team: Team, seed: int, observed: np.ndarray, store: FrameStore
    ) -> None:
        self._scheme, self._team, self._seed = scheme, team, seed
        self.observed, self.store = observed, store
        self.wave, self.step, self.frame = range(0), 0, 0
        self.blocks: list[Paths] = []

    def start(self, wave: range) -> None:
        self.wave, self.step, self.frame, self.blocks = wave, 0, 0, []
        share = self._team.share(wave)
        # One item, so that plugins bind in one thread.
        [self.blocks] = self._team.map(
            lambda _: [Paths(self._scheme, self._seed, numbers) for numbers in share], [None]
        )

    def finish(self) -> None:
        self.wave, self.step, self.frame = range(self.wave.stop, self.wave.stop), 0, 0
        self.blocks = []

    def save(self, checkpoint: Checkpoint, identity: dict[str, Any], first: int) -> None:
        team = self._team
        states = team.map(lambda paths: self._state(checkpoint, paths), self.blocks)
        states = [state for part in team.across.gather(states) or [] for state in part]
        header = {
            "identity": identity,
            "wave": [self.wave.start, self.wave.stop],
            "step": self.step,
            "frame": self.frame,
            "counts": sorted(self.store.counts.items()),
            "blocks": [[numbers.start, numbers.stop] for numbers, _ in states],
            "state": list(states[0][1])[1:] if states else [],
        }

        def arrays() -> Iterator[tuple[str, Any]]:
            yield "observables", self.observed[:, : self.wave.stop - first]
            for numbers, state in states:
                for j, values in enumerate(state.values()):
                    yield f"block/{numbers.start}/{j}", values
            for frame in sorted(self.store.counts):
                m = self.store[frame]
                yield (
                    f"frame/{frame}",
                    checkpoint.whole(np.column_stack([m.first, m.mean, m.squares])),
                )

        checkpoint.write(header, arrays())

    def restore(self, checkpoint: Checkpoint, header: dict[str, Any]) -> None:
        self.start(range(*header["wave"]))
        self.step, self.frame = header["step"], header["frame"]
        observed = checkpoint.read("observables")
        self.observed[:, : observed.shape[1]] = observed
        for frame, count in header["counts"] if self._team.leads else []:
            self.store.add(
                frame, Moments(count, *checkpoint.own(checkpoint.read(f"frame/{frame}")).T)
            )
        for paths in self.blocks:
            wanted, values = paths.numbers, []
            for j in range(1 + len(header["state"])):
                pieces = [
                    checkpoint.read(f"block/{start}/{j}")[
                        ..., max(wanted.start - start, 0) : wanted.stop - start
                    ]
                    for start, stop in header["blocks"]
                    if start < wanted.stop and wanted.start < stop
                ]
                whole = np.concatenate(pieces, axis=-1)
                values.append(
                    np.ascontiguousarray(checkpoint.own(whole)) if whole.ndim > 1 else whole
                )
            paths.u, paths.index = values[0], self.step
            paths.system.state.update(zip(header["state"], values[1:], strict=True))

    @staticmethod
    def _state(checkpoint: Checkpoint, paths: Paths) -> tuple[range, dict[str | None, Any]]:
        state: dict[str | None, Any] = {None: checkpoint.whole(paths.u)}
        for key, values in sorted(paths.system.state.items()):
            shape = np.shape(values)
            if not isinstance(key, str) or shape not in (paths.u.shape, paths.u.shape[1:]):
                raise PluginError(
                    f"system.state[{key!r}] has shape {shape} and cannot be saved. Use string "
                    "keys, and keep blocks of the shape of u or one number per path."
                )
            state[key] = checkpoint.whole(values) if len(shape) == 2 else np.asarray(values)
        return paths.numbers, state
