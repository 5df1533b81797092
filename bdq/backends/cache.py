"""Keeping compiled kernels between runs of the command. The library itself never touches JAX's settings."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path


def keep_compiled_kernels() -> None:
    """Point JAX at a folder that only this user can write, since what it finds there is run as code.

    JAX reads these variables when it is imported, and so do the workers of a local Dask cluster.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or os.environ.get("BDQ_CACHE") == "off":
        return
    with contextlib.suppress(OSError, RuntimeError):  # with no usable home, compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bdq")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
