"""The interface of observers, and what the frame loop hands them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from .._io import Arrays, Header, StoredCheckpoint
from .._stepping import PathStepper


class Frame(NamedTuple):
    """The `paths` of one round at one of the output times.

    `blocks` is this rank's share of them, and may be empty. If a round is computed again, its
    frames come again.
    """

    number: int
    time: float
    paths: Sequence[int]
    blocks: Sequence[PathStepper]
    in_first_round: bool
    in_last_round: bool


class Progress(NamedTuple):
    """How far a call has come. The `active` paths have passed so many `frames`.

    Paths that have blown up are neither `finished` nor `active`.
    """

    finished: Sequence[int]
    active: Sequence[int]
    frames: int
    dropped: Collection[int]


class Observer:
    """Does something with each frame. All ranks call its methods."""

    def begin(self, progress: Progress) -> None:
        """Called before the first step, and after a checkpoint has been restored."""

    def observe(self, frame: Frame) -> None:
        raise NotImplementedError

    def end(self, progress: Progress, on_all_ranks: bool) -> None:
        """Called last, also after an error. It may communicate only if it is `on_all_ranks`."""


class CheckpointPart:
    """Has data that a checkpoint saves and restores."""

    def save(self, header: Header, progress: Progress) -> Arrays:
        """Adds to the checkpoint's header, and yields arrays for it."""
        raise NotImplementedError

    def why_not_resume(self, stored: StoredCheckpoint) -> str | None:
        """What is missing, if the paths must begin again at time 0."""
        return None

    def restore(self, stored: StoredCheckpoint) -> None:
        """The inverse of `save`. The call may have other frames and more paths now."""
        raise NotImplementedError
