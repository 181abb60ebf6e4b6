"""Holds back Ctrl-C and SIGTERM until a checkpoint has been saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import NoReturn


@contextlib.contextmanager
def deferred(active: bool) -> Iterator[list[int]]:
    """Collects the signals in a list. One that is still there at the end takes effect then."""
    received: list[int] = []
    previous = {}
    if active and threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda got, _: received.append(got))
    try:
        yield received
    finally:
        for got, handler in previous.items():
            signal.signal(got, signal.SIG_DFL if handler is None else handler)
    if received:
        stop(received[0])


def stop(number: int) -> NoReturn:
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)
