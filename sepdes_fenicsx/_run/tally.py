"""The observer that keeps the statistics of frames, for as many as the disk holds."""

import functools
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from .._discrete import Unknowns
from .archive import Archive, Arrays, Header
from .course import Course, Observer
from .statistics import Statistics, Summary


class Tally(Observer):
    """The first group of ranks keeps the frames: all if there is a `folder`, and else the last.

    Beyond a few megabytes they live in a nameless file there. One path needs only its latest.
    """

    def __init__(
        self, course: Course, statistics: Statistics, unknowns: Unknowns, folder: Path | None
    ) -> None:
        self._course, self._statistics, self._unknowns = course, statistics, unknowns
        self._all, self.counts, self._slots = folder is not None, dict[int, int](), dict[int, int]()
        self._folder = str(folder) if folder else None

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.SpooledTemporaryFile(2**24, dir=self._folder)

    def take(self, frame: int) -> None:
        course, statistics = self._course, self._statistics
        if not (self._all or frame == len(course.steps) - 1):
            return
        parts = course.paths.team.gather(course.paths.map(lambda batch: statistics.of(batch.nodal)))

        def add() -> None:
            earlier = [self._read(frame)] if frame in self.counts else []
            if not course.ensemble:
                self.counts.clear()
                self._slots.clear()
            self._write(frame, statistics.merge([*earlier, statistics.merge(parts)]))

        course.paths.team.lead(add)

    def fields(self, frame: int) -> dict[str, np.ndarray]:
        fields = self._statistics.fields(self._read(frame))
        return fields if self._course.ensemble else {"path": fields["path"]}

    def save(self, header: Header) -> Arrays:
        header["counts"] = sorted(self.counts.items())
        for frame in sorted(self.counts):
            yield f"frame/{frame}", self._unknowns.whole(np.transpose(self._read(frame).values))

    def restore(self, archive: Archive, header: Header) -> None:
        for frame, count in header["counts"] if self._course.paths.team.leads else []:
            self._write(
                frame, Summary(count, [*self._unknowns.own(archive.read(f"frame/{frame}")).T])
            )

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Leaves the fields of the `last` frame on all ranks."""
        with self._file:
            if error is None:
                team, last = self._course.paths.team, len(self._course.steps) - 1
                self.last = team.across.bcast(team.lead(lambda: self.fields(last)))

    def _read(self, frame: int) -> Summary:
        values = np.frombuffer(self._file.read(self._seek(frame)))
        return Summary(self.counts[frame], np.split(values, self._statistics.width))

    def _write(self, frame: int, summary: Summary) -> None:
        self._seek(frame)
        self._file.write(np.array(summary.values).tobytes())
        self.counts[frame] = summary.paths

    def _seek(self, frame: int) -> int:
        size = 8 * self._statistics.width * self._unknowns.rows
        self._file.seek(size * self._slots.setdefault(frame, len(self._slots)))
        return size
