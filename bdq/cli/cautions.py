"""Python's warnings, as lines on standard error. They are held back until a table cannot scroll them away."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from bdq.cautions import caution
from bdq.cli.show import cell

_pending: list[str] = []


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _pending.append(str(message))
        try:
            yield
        finally:
            _pending.clear()


def pending() -> list[str]:
    return list(dict.fromkeys(_pending))


def print_pending() -> None:
    sys.stdout.flush()
    for message in pending():
        print("bdq: warning:", cell("note", message), file=sys.stderr)
    _pending.clear()


def warn_of_repeated_flags(arguments: Sequence[str], spellings: Mapping[str, str]) -> None:
    """`spellings` gives the main spelling of each flag."""
    words = (word.partition("=")[0] if word.startswith("--") else word[:2] for word in arguments)
    for flag, count in Counter(spellings[word] for word in words if word in spellings).items():
        if count > 1:
            times = "twice" if count == 2 else f"{count} times"
            caution(f"{flag} is given {times}, and only the last counts")
