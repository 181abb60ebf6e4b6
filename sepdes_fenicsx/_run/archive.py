"""The checkpoint file: a ZIP of NumPy arrays with a JSON header (see docs/checkpoints.md)."""

import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._output import replacing
from .._parallel import together
from .._paths import Team

type Header = dict[str, Any]
type Arrays = Iterator[tuple[str, np.ndarray]]

FORMAT, VERSION = "sepdes-fenicsx checkpoint", 2


class Archive:
    """One file for all ranks. `header` is that of the file that was found, which is verified."""

    def __init__(self, path: Path, team: Team) -> None:
        self.path, self._team = path, team
        self.header = self._verified()
        self.seed = self.header["identity"]["exact"]["seed"] if self.header else None

    def _verified(self) -> Header | None:
        with together(self._team.everyone):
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
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def write(self, header: Header, arrays: Arrays) -> None:
        """Replaces the file, or leaves the old one. Making the arrays may add to the header."""
        failure = None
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
