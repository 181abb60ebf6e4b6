"""The arguments of `run` and `ensemble`, checked."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from .._discretization import DiscreteModel, Observe
from .._errors import TooLargeError, choice, number, positive
from .._io import File, check_beside, check_output, file_name, written
from .._random import path_array
from .._statistics import NamedStatistics, StatisticSet
from .._stepping import TimeGrid, rounded_time
from .recorded_quantities import Record, recorded_quantities
from .settings import check_counts

DEFAULT_FRAMES, MAX_FRAMES = 50, 10**7
FILES = {"output": "run.pvd", "checkpoint": "run.ckpt", "record_to": "paths.h5"}

type Every = float | Iterable[float] | None
"""The time between frames, or their times."""


class RunRequest:
    """Asks for the paths `numbers`, with a frame after each of the `steps`, at the `times`.

    `files` has the arguments that FILES lists, in that order. The `steps` and the `times` are known
    after `place_frames`.
    """

    def __init__(
        self,
        model: DiscreteModel,
        ensemble: bool,
        numbers: range,
        T: float,
        every: Every,
        observe: Observe,
        record: Record,
        files: Sequence[File | None],
        statistics: NamedStatistics = None,
        on_blow_up: str = "raise",
    ) -> None:
        self.ensemble, self.numbers, self.T = ensemble, numbers, positive(T, "T")
        check_counts(numbers.stop)
        self.observe, self.every = observe, _checked_every(every, self.T)
        self.tol: float | None = None
        self.drops = choice(on_blow_up, "on_blow_up", ("raise", "drop")) == "drop"
        self.output, self.checkpoint, self.record_to = (
            None if path is None else file_name(path, name, example)
            for path, (name, example) in zip(files, FILES.items(), strict=True)
        )
        self.recorded = recorded_quantities(record, model, bool(self.record_to))
        self.statistics = StatisticSet(statistics, model.unknowns, self.output)
        self.has_default_frames = every is None and bool(observe or self.output or self.recorded)
        self._check_files()

    def place_frames(self, grid: TimeGrid, tol: float | None) -> None:
        """Takes the steps of the call, and the `tol` that they were chosen for, if any."""
        self.steps, self.tol = self.frames(grid), tol
        times = [rounded_time(grid.time(k)) for k in self.steps[:-1]]
        self.times = np.array([*times, self.T])

    def frames(self, grid: TimeGrid) -> list[int]:
        """The numbers of the steps of this grid after which there is a frame."""
        last = grid.index(self.T, "T")
        check_counts(grid.noise_span(0, last).stop)
        if self.every is None:
            stride = math.ceil(last / DEFAULT_FRAMES) if self.has_default_frames else last
            return [*range(0, last, stride), last]
        if isinstance(self.every, np.ndarray):
            return sorted({0, last, *grid.indices(self.every, "In every, the time")})
        if self.every >= self.T:
            return [0, last]
        if grid.is_uniform:
            stride = grid.index(self.every, "every")
            _check_frame_count(self.every, math.ceil(last / stride))
            return [*range(0, last, stride), last]
        words = f"With every = {self.every!r}, the frame at t ="
        return sorted({0, last, *grid.indices(self.asked_times(), words)})

    def asked_times(self) -> np.ndarray:
        """The times of the frames that `every` asks for, whatever the steps."""
        if not isinstance(self.every, float):
            return np.zeros(0) if self.every is None else self.every
        count = math.ceil(self.T / self.every * (1 - 1e-12))
        _check_frame_count(self.every, count)
        return self.every * np.arange(count)

    def rows(self, paths: Sequence[int]) -> np.ndarray:
        """The places of these paths in an array with a row for each requested path."""
        return path_array(paths) - self.numbers.start

    @property
    def settings(self) -> dict[str, object]:
        """The arguments that a checkpoint and all ranks must agree on."""
        call = "ensemble" if self.ensemble else f"run of path {self.numbers.start}"
        multiples = self.times[1] * np.arange(len(self.times))
        is_even = (abs(self.times - multiples) <= 1e-11 * multiples)[:-1].all()
        is_even &= self.times[-1] <= multiples[-1] * (1 + 1e-11)
        every = float(f"{self.times[1]:.12g}") if is_even else self.times[1:-1].tolist()
        optional = {
            "statistics": self.statistics.described,
            "record": list(self.recorded),
            "record_to": bool(self.record_to),
            "tol": self.tol,
        }
        always = {"call": call, "every": every, "output": bool(self.output)}
        return always | {key: value for key, value in optional.items() if value}

    @property
    def files(self) -> list[Path]:
        """The files that the call writes, which it locks against other jobs."""
        output = written(self.output, bool(self.observe)) if self.output else []
        return [*output, *filter(None, [self.checkpoint, self.record_to])]

    def _check_files(self) -> None:
        if self.output:
            check_output(self.output)
        if self.checkpoint and self.output:
            check_beside(self.output, self.checkpoint, self.ensemble)
        if not self.record_to:
            return
        if self.record_to.suffix.lower() not in (".h5", ".hdf5"):
            raise ValueError(f"record_to = '{self.record_to}' is an HDF5 file. End it in .h5.")
        xdmf = self.output and self.output.suffix.lower() == ".xdmf"
        others = [self.checkpoint, self.output.with_suffix(".h5") if self.output and xdmf else None]
        if self.record_to.resolve() in [other.resolve() for other in others if other]:
            raise ValueError(
                f"record_to = '{self.record_to}' is also the checkpoint or a file of the output. "
                "Give it a name of its own."
            )


def _checked_every(every: Every, T: float) -> float | np.ndarray | None:
    if every is None:
        return None
    if not np.iterable(every) or isinstance(every, str | Mapping):
        return positive(every, "every")
    times = np.array([number(t, "Each time in every") for t in every])
    for t in times[(times < 0) | (times > T * (1 + 1e-12))]:
        raise ValueError(
            f"every has the time {t:.15g}, outside the run from 0 to T = {T:.15g}. "
            "Leave it out, or use a later T."
        )
    return times


def _check_frame_count(every: float, frames: int) -> None:
    if frames > MAX_FRAMES:
        raise TooLargeError(
            f"every = {every!r} gives {frames:,} frames after t = 0, and the limit is "
            f"{MAX_FRAMES:,}. Use a larger every, or leave it out."
        )
