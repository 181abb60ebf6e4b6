"""The observer that keeps the observables of every path and frame."""

import numpy as np

from .._discrete import Observables
from .archive import Archive, Arrays, Header
from .course import Course, Observer


class Readings(Observer):
    """`named` has each observable as paths × frames."""

    def __init__(self, course: Course, observables: Observables) -> None:
        self._course, self._observables = course, observables
        self._values = np.zeros((len(observables.names), len(course.numbers), len(course.steps)))
        self.named = dict(zip(observables.names, self._values, strict=True))

    def take(self, frame: int) -> None:
        course, paths = self._course, self._course.paths
        if self.named:
            parts = paths.map(lambda batch: self._observables(course.times[frame], batch.nodal))
            wave = slice(len(course.finished), len(course.finished) + len(paths.numbers))
            self._values[:, wave, frame] = np.concatenate(paths.team.collect(parts), axis=1)

    def save(self, header: Header) -> Arrays:
        course = self._course
        yield "observables", self._values[:, : len(course.finished) + len(course.paths.numbers)]

    def restore(self, archive: Archive, header: Header) -> None:
        saved = archive.read("observables")
        self._values[:, : saved.shape[1]] = saved
