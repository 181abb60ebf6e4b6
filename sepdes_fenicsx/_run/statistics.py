"""Running means and variances, for as many frames as the disk holds."""

import tempfile
from dataclasses import dataclass

import numpy as np

from .._linalg.kernels import Block


@dataclass(frozen=True)
class Moments:
    """Of `count` paths at one time: the first path, the mean and the sum of squared deviations."""

    count: int
    first: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, block: Block) -> "Moments":
        # Measured from the first path, equal paths have exactly no variance.
        deviations = block - block[:, :1]
        offset = deviations @ np.full(block.shape[1], 1 / block.shape[1])
        deviations -= offset[:, None]
        squares = np.einsum("ip,ip->i", deviations, deviations)
        return cls(block.shape[1], block[:, 0].copy(), block[:, 0] + offset, squares)

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which does not cancel."""
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.first, self.mean + gap * (other.count / count), squares)

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(self.count - 1, 1)


class FrameStore:
    """The moments of each frame. Beyond a few megabytes they live in a nameless file."""

    def __init__(self, rows: int, folder: str | None) -> None:
        self._rows, self.counts = rows, dict[int, int]()
        self._file = tempfile.SpooledTemporaryFile(2**24, dir=folder)  # noqa: SIM115
        self._slots: dict[int, int] = {}

    def add(self, frame: int, moments: Moments) -> None:
        moments = self[frame] + moments if frame in self.counts else moments
        self._seek(frame)
        self._file.write(np.array([moments.first, moments.mean, moments.squares]).tobytes())
        self.counts[frame] = moments.count

    def __getitem__(self, frame: int) -> Moments:
        self._seek(frame)
        values = np.frombuffer(self._file.read(24 * self._rows)).reshape(3, self._rows)
        return Moments(self.counts[frame], *values)

    def close(self) -> None:
        self._file.close()

    def _seek(self, frame: int) -> None:
        self._file.seek(24 * self._rows * self._slots.setdefault(frame, len(self._slots)))
