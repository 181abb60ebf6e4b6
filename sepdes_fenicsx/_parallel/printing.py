"""A result that several ranks hold is printed by the first. Its text is the same on all."""

import contextlib
import sys
import weakref

from mpi4py import MPI

_REPEATS = weakref.WeakValueDictionary[int, object]()


class _Repeat(str):
    """Text that another rank prints."""

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Sent to another rank or process, it is for that one to print."""
        return str, (str.__str__(self),)


class PrintsOnce:
    """For results that pass through `repeated`."""

    def __str__(self) -> str:
        return _Repeat(repr(self)) if id(self) in _REPEATS else repr(self)


def repeated[T](result: T, elsewhere: bool) -> T:
    """The result, which a lower rank holds too if `elsewhere`."""
    if elsewhere:
        _REPEATS[id(result)] = result
    return result


def watch_printing() -> None:
    """From now on the standard output leaves out repeats, and lines that would hold no more."""
    if MPI.COMM_WORLD.size == 1 or sys.stdout is None:
        return
    plain, fresh_line, skipping = sys.stdout.write, True, False

    def write(text: str, /) -> int:
        nonlocal fresh_line, skipping
        if isinstance(text, _Repeat):
            skipping = fresh_line
        elif skipping and text.isspace():
            skipping = "\n" not in text
        else:
            fresh_line, skipping = text[-1:] == "\n" if text else fresh_line, False
            return plain(text)
        return len(text)

    with contextlib.suppress(AttributeError):  # A stream of the user's own may not allow it.
        sys.stdout.write = write  # type: ignore[method-assign]
