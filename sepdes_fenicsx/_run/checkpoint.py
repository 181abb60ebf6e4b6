"""The checkpoint file: a ZIP of NumPy arrays with a JSON header (see docs/checkpoints.md)."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._discrete.model import Model
from .._output.files import PARTIAL
from .._parallel import together
from .team import Team

FORMAT, VERSION = "sepdes-fenicsx checkpoint", 1


class Checkpoint:
    """One file for all ranks. Nodes are in the order of their ids, so any layout reads it."""

    def __init__(self, path: Any, model: Model, team: Team) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file name such as 'run.ckpt', but is {path!r}.")
        self.path, self._model, self._team = Path(path).expanduser().absolute(), model, team
        ids = np.concatenate(model.comm.allgather(model.nodes.node_ids))
        self._order = np.argsort(ids)
        self._mine = np.searchsorted(ids[self._order], model.nodes.node_ids)

    def header(self) -> dict[str, Any] | None:
        """The header of the file, if there is one. The whole file is verified."""
        with together(self._team.everyone):
            if not os.path.lexists(self.path):
                return None
            try:
                with zipfile.ZipFile(self.path) as archive:
                    header = json.loads(archive.read("header.json"))
                    kind, version = header["format"], header["version"]
                    if version == VERSION and (
                        archive.testzip() or set(archive.namelist()) != set(header["members"])
                    ):
                        raise zipfile.BadZipFile("its contents do not match their checksums")
            except Exception as error:
                raise self.refusal(f"is damaged, or is no checkpoint ({error})") from error
            if (kind, version) != (FORMAT, VERSION):
                raise self.refusal(
                    f"has format version {version}, and this release reads {VERSION}"
                )
            return header

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint '{self.path}' {reason}. It is left untouched: repeat the call that "
            "wrote it, or choose another file name."
        )

    def read(self, name: str) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def write(self, header: dict[str, Any], arrays: Iterable[tuple[str, Any]]) -> None:
        """Replaces the file, or leaves the old one. Only the root's arrays count."""
        arrays, failure = iter(arrays), None
        if self._team.is_root:
            try:
                self._write(header, arrays)
            except OSError as error:
                failure = error
        for _ in arrays:  # Making them is collective, so it must go on after a failure.
            pass
        with together(self._team.everyone):
            if failure:
                raise OSError(
                    failure.errno,
                    f"Cannot write the checkpoint '{self.path}': {failure.strerror}. The last good "
                    "one, if any, is kept. Free some space or choose a writable folder, and make "
                    "the same call again.",
                ) from failure

    def whole(self, block: np.ndarray) -> np.ndarray | None:
        """On the mesh's first rank, a block with the nodes of all ranks in the file's order."""
        model = self._model
        parts = model.comm.gather(model.species(block))
        if parts is None:
            return None
        species = [np.concatenate(pieces)[self._order] for pieces in zip(*parts, strict=True)]
        return np.concatenate([*species, block[model.rows :]])

    def own(self, whole: np.ndarray) -> np.ndarray:
        """The inverse of `whole`."""
        nodes, count = len(self._order), len(self._model.names)
        species = [whole[i * nodes + self._mine] for i in range(count)]
        return np.concatenate([*species, whole[count * nodes :]])

    def _write(self, header: dict[str, Any], arrays: Iterator[tuple[str, Any]]) -> None:
        partial = self.path.with_name(f".{self.path.name}{PARTIAL}")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    for name, array in arrays:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                    members = [*archive.namelist(), "header.json"]
                    header = {"format": FORMAT, "version": VERSION, **header, "members": members}
                    archive.writestr("header.json", json.dumps(header))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
