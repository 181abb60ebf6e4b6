"""The observer that writes the files for ParaView."""

from collections.abc import Collection, Mapping, Sequence

from ..._discretization import FrozenInputs
from ..._io import (
    Arrays,
    CheckpointFile,
    Header,
    OutputSeries,
    StoredCheckpoint,
    distinct,
    frame_checksum,
)
from ..._parallel import warn
from ..._problem import Dependence
from ..._stepping import Scheme, WorkerPool
from ..frame_statistics import FrameStatistics
from ..observer_interface import CheckpointPart, Frame, Observer, Progress
from ..run_request import RunRequest
from .observables import ObservablesObserver


class ParaViewObserver(Observer, CheckpointPart):
    """Writes each frame as the last round of paths passes it, and the observables at the end."""

    def __init__(
        self,
        request: RunRequest,
        pool: WorkerPool,
        scheme: Scheme,
        seed: int,
        statistics: FrameStatistics,
        observables: ObservablesObserver,
        about: Mapping[str, object],
    ) -> None:
        assert request.output
        self._request, self._path, self._pool = request, request.output, pool
        self._scheme, self._seed, self._model = scheme, seed, scheme.model
        species = scheme.model.equations.species
        self._velocity = next((e.velocity for e in species if e.velocity is not None), None)
        if Dependence([self._velocity]).parameters & scheme.model.dependences.processes:
            self._velocity = None  # The frames do not keep the values that it would need.
        self._velocity_varies_with = Dependence([self._velocity])
        self._dropped: Collection[int] = ()
        self._statistics, self._observables, self._about = statistics, observables, about
        self._checkpoint: CheckpointFile | None = None
        self._renamed = set[str]()
        self._written = dict[int, int]()  # The number of paths in each frame that it has written.

    def begin(self, progress: Progress) -> None:
        self._dropped = progress.dropped  # It grows as the paths go on.
        self._pool.on_first_group(lambda: self._open(self._lasting_frames(progress)))

    def observe(self, frame: Frame) -> None:
        def write() -> None:
            if frame.number in self._written:  # The round is being computed again.
                self._open()
            self._write_before(frame.number + 1)

        if frame.in_last_round:
            self._pool.on_first_group(write)

    def end(self, progress: Progress, on_all_ranks: bool) -> None:
        if on_all_ranks:
            self._pool.on_first_group(lambda: self._write_the_rest(progress))

    def save(self, header: Header, progress: Progress) -> Arrays:
        if (frames := self._lasting_frames(progress)) and self._pool.is_root:
            header["last_frame"] = frame_checksum(self._path, frames - 1)
        yield from ()

    def why_not_resume(self, stored: StoredCheckpoint) -> str | None:
        frames = stored.frames(self._request.steps).items()
        moved = any(old != new for old, new in frames if stored.steps[old] <= stored.reached)
        reason = "has other frames in its output than this T has. Another time, give every="
        return reason if moved and not self._request.ensemble else None

    def restore(self, stored: StoredCheckpoint) -> None:
        self._checkpoint, saved = stored.file, stored.header.get("last_frame")
        last = (len(stored.steps) if stored.finished else stored.header["frame"]) - 1
        found = self._pool.on_root(lambda: frame_checksum(self._path, last))
        if saved is not None and found not in (None, saved):
            raise stored.file.refusal(f"follows other frames than '{self._path}' holds now")

    def _lasting_frames(self, progress: Progress) -> int:
        """How many frames must stay. Those of an ensemble can be written again from statistics."""
        if self._request.ensemble:
            return 0
        return len(self._request.steps) if progress.finished else progress.frames

    def _open(self, keep: int = 0) -> None:
        equations, velocity = self._model.equations, self._velocity
        regions = equations.domain.region_numbers() if equations.domain.regions else None
        self._columns = self._distinct(self._observables.names, ["path", "time"])
        self._taken = ["velocity"] * (velocity is not None) + ["region"] * (regions is not None)
        V = self._model.unknowns.nodes.V
        with self._model.inputs.loaded():
            self._series = OutputSeries(
                self._path, V, velocity=velocity, regions=regions, keep=keep, about=self._about
            )
        if self._checkpoint and self._series.frames < keep:
            raise self._checkpoint.refusal(
                f"follows {keep} frames, but '{self._path}' has only {self._series.frames}"
            )
        self._written.clear()

    def _write_before(self, end: int) -> None:
        while self._series.frames < end and self._statistics.count(self._series.frames):
            self._write(self._series.frames)

    def _write(self, frame: int) -> None:
        """A species' path goes by its name, its mean by name_mean."""
        unknowns = self._model.unknowns
        parts = [
            (kind if name is None else name if kind == "path" else f"{name}_{kind}", part)
            for kind, values in self._statistics.fields(frame).items()
            for name, part in zip(unknowns.names, unknowns.split(values), strict=True)
        ]
        names, values = zip(*parts, strict=True)
        dofs = map(unknowns.nodes.periodic_map.unfold, values)
        fields = dict(zip(self._distinct(names, self._taken), dofs, strict=True))
        self._written[frame] = self._statistics.count(frame)
        if self._velocity_varies_with:
            self._set_velocity(self._request.times[frame])
        self._series.write(frame, self._request.times[frame], fields, self._written[frame])

    def _set_velocity(self, t: float) -> None:
        """The velocity at this time, on the path that the frames show."""
        numbers = self._request.numbers
        path = next((p for p in numbers if p not in self._dropped), numbers[0])
        parameters = self._scheme.parameters(self._seed, [path])
        with FrozenInputs(self._velocity_varies_with, parameters, t).loaded():
            self._series.set_velocity(self._velocity)

    def _distinct(self, names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
        given = distinct([*taken, *names])[len(taken) :]
        for old, new in zip(names, given, strict=True):
            if old != new and new not in self._renamed:
                self._renamed.add(new)
                message = (
                    f"Two things in the output would be called {old!r}, so the second is {new!r}. "
                    "To avoid that, rename the species or the observable."
                )
                warn(self._pool.mesh_comm, message)
        return given

    def _write_the_rest(self, progress: Progress) -> None:
        """Writes the missing frames from the paths so far, and then the observables."""
        request, count = self._request, self._statistics.count
        if request.ensemble and any(count(k) != paths for k, paths in self._written.items()):
            self._open()
        self._write_before(len(request.steps))
        # If the very first path has failed, its values up to then are written.
        failed = [] if progress.dropped else request.numbers[:1]
        paths = progress.finished or progress.active or failed
        frames = len(request.steps) if progress.finished else progress.frames
        columns = zip(self._columns, self._observables.arrays(paths).values(), strict=True)
        named = {name: values[:, :frames] for name, values in columns}
        self._series.write_observables(request.times[:frames], named, paths)
