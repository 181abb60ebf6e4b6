"""Ends the job where one rank fails or leaves, and the others would wait for it for ever.

Each rank passes a note to the next one of a communicator. If only some of them do something, then
somewhere in that ring a note is missing, or is never read.
"""

import atexit
import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from types import TracebackType
from typing import NoReturn

from mpi4py import MPI

PATIENCE = 10.0  # Seconds for which a rank that fails waits for the others to fail too.
_ARRIVED, _FAILED = 1, 2
_NOTES = MPI.COMM_WORLD.Dup()  # Notes must not mix with the user's messages.


def meet(comm: MPI.Intracomm) -> None:
    """Begins a collective call. A rank that has left the program learns that it is missed."""
    if ring := _ring(comm):
        _NOTES.Sendrecv(b"", ring[1], _ARRIVED, bytearray(), ring[0], _ARRIVED)


@contextlib.contextmanager
def all_or_none(comm: MPI.Intracomm) -> Iterator[None]:
    """An error leaves the body, which may communicate, on all ranks, or else it ends the job."""
    try:
        yield
    except BaseException as error:
        if ring := _ring(comm):
            _NOTES.Isend(b"", ring[1], _FAILED).Free()
            if not _completes(_NOTES.Irecv(bytearray(), ring[0], _FAILED), PATIENCE):
                traceback.print_exception(error)
                _abort("raised this error in a call that other ranks are still in", 1)
        raise


@contextlib.contextmanager
def in_step(comm: MPI.Intracomm) -> Iterator[None]:
    """A collective call, with both safeguards."""
    meet(comm)
    with all_or_none(comm):
        yield


def watch_endings() -> None:
    """From now on, for uncaught errors, `sys.exit` and the end of the program."""
    if _NOTES.size == 1:
        return
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        _abort("did not catch this error", 1)

    def leave(status: object = None, /) -> NoReturn:
        raise _Exit() if status is None else _Exit(status)

    sys.excepthook, sys.exit = hook, leave
    # MPI deletes this attribute if the user finalizes it, and otherwise we do.
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: _wait_for_the_others())
    MPI.COMM_SELF.Set_attr(key, True)
    atexit.register(lambda: None if MPI.Is_finalized() else MPI.COMM_SELF.Delete_attr(key))


class _Exit(SystemExit):
    """Keeps the `status` if it is not caught, which Python tells no hook."""

    status = 0

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        if name == "code" and sys._getframe().f_back is None:  # noqa: SLF001  (Python itself asks)
            _Exit.status = value if isinstance(value, int) else int(value is not None)
        return value


def _wait_for_the_others() -> None:
    """They may have hours of their own work left."""
    everyone, began = _NOTES.Ibarrier(), time.monotonic()
    sys.stdout.flush()
    while not _completes(everyone, 0.1):
        if _NOTES.Iprobe(tag=_ARRIVED):
            _abort("has ended, but other ranks make a call that needs it", _Exit.status or 1)
        if _Exit.status and time.monotonic() > began + PATIENCE:
            _abort(f"has exited with status {_Exit.status}, but other ranks have not", _Exit.status)


def _ring(comm: MPI.Intracomm) -> list[int] | None:
    """The ranks before and after this one, in COMM_WORLD."""
    if comm.size == 1:
        return None
    mine, world = comm.Get_group(), _NOTES.Get_group()
    ranks = mine.Translate_ranks([(comm.rank + step) % comm.size for step in (-1, 1)], world)
    common = MPI.Group.Intersection(mine, world)
    inside = common.size == comm.size  # Not so with processes that were spawned.
    for group in (mine, world, common):
        group.Free()
    return ranks if inside else None


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (done := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.001)
    return done


def _abort(what: str, status: int) -> None:
    sys.stdout.flush()
    print(f"Rank {_NOTES.rank} {what}. Ending all ranks.", file=sys.stderr, flush=True)
    time.sleep(0.3)  # mpiexec drops output that it has not yet forwarded.
    MPI.COMM_WORLD.Abort(status)
