"""Sharing work over the cores. JAX and NumPy release the interpreter's lock, so threads are enough."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Item = TypeVar("Item")

_THREAD = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], T], items: Sequence[Item], workers: int) -> list[T]:
    if len(items) <= 1:
        return [function(item) for item in items]

    def take_turn(turn: int) -> T:
        _THREAD.turn = turn
        return function(items[turn])

    with ThreadPoolExecutor(workers, thread_name_prefix="bdq") as pool:
        return list(pool.map(take_turn, range(len(items))))


def current_turn() -> int:
    """The position of the item that this thread is working on."""
    return getattr(_THREAD, "turn", 0)
