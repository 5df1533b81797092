"""Clearing up when the command is told to stop. Only the command sets signal handlers; the library never does."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def unwinding_when_stopped() -> Iterator[None]:
    """SIGTERM or SIGHUP leaves the block as an exception would, so that drafts are removed, and then ends the process.

    A signal that is ignored, as under nohup, or that has a handler already, is left as it is.
    """
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1 or sys.exception() is None:  # a second signal must not cut the clearing up short
            raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in _STOPS if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
