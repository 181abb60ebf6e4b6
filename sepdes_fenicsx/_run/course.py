"""What `run` or `ensemble` is asked for, how far it has come, and who watches."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._paths import Batch, Paths
from .archive import Archive, Arrays, Header


class Observer:
    """Watches a course. It is restored, if there is a checkpoint, before it is entered."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        pass

    def take(self, frame: int) -> None:
        """The paths are at this frame."""

    def pause(self) -> None:
        """Called a few times a second, between steps."""

    def save(self, header: Header) -> Arrays:
        """Adds to a checkpoint's header, and yields arrays for it."""
        yield from ()

    def restore(self, archive: Archive, header: Header) -> None:
        """The inverse of `save`."""


@dataclass
class Course:
    """The paths `numbers` go in waves from frame to frame, each at one of the `steps` and `times`.

    `paths` holds the present wave, which has passed `frame` frames. Earlier paths are finished.
    """

    ensemble: bool
    numbers: range
    steps: list[int]
    times: np.ndarray
    paths: Paths[Batch]
    frame: int = 0

    @property
    def finished(self) -> range:
        return range(self.numbers.start, self.paths.numbers.start)

    @property
    def in_last_wave(self) -> bool:
        return self.paths.numbers.stop == self.numbers.stop

    def follow(self, observers: Sequence[Observer]) -> None:
        with contextlib.ExitStack() as stack:
            for observer in observers:
                stack.enter_context(observer)
            for _ in self._pauses():
                if self.paths.step == self.steps[self.frame]:
                    for observer in observers:
                        observer.take(self.frame)
                    self.frame += 1
                for observer in observers:
                    observer.pause()

    def _pauses(self) -> Iterator[int]:
        paths = self.paths
        while True:
            while paths.numbers and self.frame < len(self.steps):
                yield from paths.advance(self.steps[self.frame]) if self.frame else [0]
            paths.start(paths.team.wave(range(paths.numbers.stop, self.numbers.stop)))
            self.frame = 0
            if not paths.numbers:
                return
