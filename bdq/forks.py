"""Internal: refusing to hang in a forked process.

JAX and Polars run on threads, which a fork does not copy: in the child, their next call would wait for ever.
"""

from __future__ import annotations

import os
import sys
from typing import Literal

Library = Literal["JAX", "Polars"]

_started: set[Library] = set()
_inherited: set[Library] = set()


def about_to_use(library: Library) -> None:
    if library in _inherited:
        raise RuntimeError(
            f"this process was forked from one that had started {library}, which cannot be forked. Start the workers "
            'afresh, with multiprocessing.get_context("spawn").Pool(), or pass bdq the whole batch: it uses every core'
        )
    _started.add(library)


def _after_fork() -> None:
    _inherited.update(_started)
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):  # the user's own code has started it
        _inherited.add("JAX")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
