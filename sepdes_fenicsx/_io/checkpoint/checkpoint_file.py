"""The checkpoint file: a ZIP of NumPy arrays with a JSON header (see docs/formats.md)."""

import functools
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._parallel import share_errors
from ..._stepping import TimeGrid, WorkerPool, frame_steps
from ..safe_files import replacing
from .saved_states import SavedBlock

type Header = dict[str, Any]
type Arrays = Iterator[tuple[str, np.ndarray]]

FORMAT, VERSION = "sepdes-fenicsx checkpoint", 3


class CheckpointFile:
    """Reads and writes the checkpoint of all ranks, as a context manager.

    `header` and `read` give the file that was there at first, even after it has been replaced.
    """

    def __init__(self, path: Path, pool: WorkerPool) -> None:
        self.path, self._pool = path, pool
        self.header = self._verified()
        self.seed = self.header["identity"]["exact"]["seed"] if self.header else None
        self._found = zipfile.ZipFile(path) if self.header else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._found:
            self._found.close()

    def _verified(self) -> Header | None:
        with share_errors(self._pool.all_ranks):
            if not os.path.lexists(self.path):
                return None
            try:
                with zipfile.ZipFile(self.path) as archive:
                    header = json.loads(archive.read("header.json"))
                    kind, version = header["format"], header["version"]
                    if version in range(1, VERSION + 1) and (
                        archive.testzip() or set(archive.namelist()) != set(header["members"])
                    ):
                        raise zipfile.BadZipFile("its contents do not match their checksums")
            except Exception as error:
                raise self.refusal(f"is damaged, or is no checkpoint ({error})") from error
            if kind != FORMAT or version not in range(1, VERSION + 1):
                raise self.refusal(
                    f"has format version {version}, and this release reads 1 to {VERSION}"
                )
            return header

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint '{self.path}' {reason}. It is left untouched: repeat the call that "
            "wrote it, or choose another file name."
        )

    def read(self, name: str) -> np.ndarray:
        assert self._found
        with self._found.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def write(self, header: Header, arrays: Arrays) -> None:
        """Replaces the file, or leaves the old one. Making the arrays may add to the header."""
        failure = None
        if self._pool.is_root:
            try:
                self._write(header, arrays)
            except OSError as error:
                failure = error
        for _ in arrays:  # Making them is collective, so it must go on after a failure.
            pass
        self.check(failure)

    def check(self, failure: OSError | None) -> None:
        """Raises an error on all ranks if one of them has failed to write."""
        with share_errors(self._pool.all_ranks):
            if failure:
                raise OSError(
                    failure.errno,
                    f"Cannot write the checkpoint '{self.path}': {failure.strerror}. The last good "
                    "one, if any, is kept. Free some space or choose a writable folder, and make "
                    "the same call again.",
                ) from failure

    def _write(self, header: Header, arrays: Arrays) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
                members = [*archive.namelist(), "header.json"]
                header = {"format": FORMAT, "version": VERSION, **header, "members": members}
                archive.writestr("header.json", json.dumps(header))
            file.flush()
            os.fsync(file.fileno())


class StoredCheckpoint:
    """The state of one call in a checkpoint. The names of its arrays begin with `prefix`.

    It has frames at the `steps`. Its paths before `done` are finished, those before `stop` have
    begun, and none is beyond the step `reached`.
    """

    def __init__(self, file: CheckpointFile, header: Header, first: int, prefix: str = "") -> None:
        self.file, self.header, self._prefix = file, header, prefix
        exact = header["identity"]["exact"]
        grid = TimeGrid.of(exact["dt"], exact["noise_dt"])
        last = grid.nearest_index(exact["T"])
        self.steps, self.T = frame_steps(grid, last, exact["every"]), exact["T"]
        self.done, self.finished = header["wave"][0], header["wave"][0] - first
        self.dropped: dict[int, float] = dict(header.get("dropped", ()))
        self.complete = self.finished > 0 and self.done == header.get("paths", header["wave"][1])
        self.blocks = [*self._blocks()]
        ends = [*(block.numbers[-1] for block in self.blocks), *self.dropped]
        self.stop = max(self.done, max(ends, default=-1) + 1)
        steps = [block.step for block in self.blocks]
        steps += [grid.nearest_index(t) for t in self.dropped.values()]
        self.reached = last if self.finished else max(steps, default=0)

    def read(self, name: str) -> np.ndarray:
        return self.file.read(self._prefix + name)

    def steps_taken(self) -> dict[int, int]:
        """How far each path has come, of those that have begun and have not been dropped."""
        steps = dict.fromkeys(range(self.done - self.finished, self.done), self.steps[-1])
        steps |= {path: block.step for block in self.blocks for path in block.numbers}
        return {path: step for path, step in steps.items() if path not in self.dropped}

    def frames(self, steps: Sequence[int]) -> dict[int, int]:
        """Maps its frames to those of a call with frames at these steps, where they coincide."""
        places = {step: frame for frame, step in enumerate(steps)}
        return {k: places[step] for k, step in enumerate(self.steps) if step in places}

    def _blocks(self) -> Iterator[SavedBlock]:
        header = self.header
        alike: list[Any]  # Without `held`, the blocks are one round.
        alike = [(header["step"], header.get("state", []), [])] * len(header["blocks"])
        for (first, end), (step, keys, gaps, *tracked) in zip(
            header["blocks"], header.get("held", alike), strict=True
        ):
            numbers = [path for path in range(first, end) if path not in gaps]
            yield SavedBlock(numbers, step, keys, tracked, functools.partial(self._block, first))

    def _block(self, first: int, j: int) -> np.ndarray:
        return self.read(f"block/{first}/{j}")
