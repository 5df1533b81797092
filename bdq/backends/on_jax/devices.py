"""Where a kernel runs, and compiling it for there."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.stages import Compiled
from numpy.typing import DTypeLike

from bdq.backends.threads import cores, current_turn

_COMPILING = threading.Lock()


def workers() -> int:
    return max(cores(), jax.local_device_count())


def current_device() -> jax.Device:
    """The items of `in_threads` take the local devices in turn."""
    devices = jax.local_devices()
    return devices[current_turn() % len(devices)]


def on_device(device: jax.Device, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> jax.ShapeDtypeStruct:
    """An argument's type, to compile for."""
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))


def compiles_once(build: Callable[..., Compiled]) -> Callable[..., Compiled]:
    """Cache what `build` compiles, with float64 on, and let only one thread do it."""
    cached = functools.lru_cache(maxsize=256)(build)

    def get(*key: Hashable) -> Compiled:
        with _COMPILING, jax.enable_x64():
            return cached(*key)

    return get
