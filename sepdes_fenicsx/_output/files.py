"""Writing files safely: whole or not at all, and never over someone else's."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

MARK = "Written by sepdes-fenicsx"
PARTIAL = ".sepdes-partial"


def on_root[T](comm: MPI.Intracomm, path: Path, work: Callable[[], T]) -> T:
    """Do `work` on rank 0; every rank gets its result or its error."""
    result, error = None, None
    if comm.rank == 0:
        try:
            result = work()
        except OSError as cause:
            error = _explained(cause, path)
        except Exception as cause:  # the other ranks are waiting
            error = cause
    outcome = comm.bcast((result, error))
    if outcome[1] is not None:
        raise error or outcome[1]
    return outcome[0]


def _explained(error: OSError, path: Path) -> Exception:
    if error.errno is None:  # one of ours, which has its remedy
        return error
    return OSError(
        error.errno,
        f"Cannot write the output '{path}': {error.strerror} ('{error.filename or path}'). "
        "Choose an output in a folder that you may write to, on a disk with free space.",
    )


def write_atomically(path: Path, chunks: Iterable[bytes | memoryview]) -> None:
    """A reader, or a killed run, finds the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.writelines(chunks)
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def is_marked(path: Path) -> bool:
    """Whether `path` is an XML file with our mark in its head."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(512)


def claim(path: Path, is_ours: Callable[[Path], bool] = is_marked) -> None:
    """Refuse to go on if something that we did not write is at `path`."""
    if os.path.lexists(path) and not is_ours(path):
        raise FileExistsError(
            f"The output would overwrite '{path}', which sepdes-fenicsx did not write or which "
            "has been edited since. Move it away, or choose another name for the output."
        )
