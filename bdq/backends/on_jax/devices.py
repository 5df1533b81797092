"""Where a kernel runs, and compiling it for there."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

from bdq.backends.threads import cores, current_turn
from bdq_kernels._numerics.xla import ONE_THREAD

T = TypeVar("T")
Types = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each array

_CHOOSING = threading.Lock()


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None


def workers() -> int:
    return max(cores(), jax.local_device_count())


def day_lanes() -> int:
    return 0 if current_device().platform == "cpu" else 4096


def current_device() -> jax.Device:
    """The items of `in_threads` take the local devices in turn."""
    devices = jax.local_devices()
    return devices[current_turn() % len(devices)]


def on_device(device: jax.Device, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> jax.ShapeDtypeStruct:
    """An argument's type, to compile for."""
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))


def compiles_once(build: Callable[..., Compiled]) -> Callable[..., Compiled]:
    """Cache what `build` compiles, with float64 on. Threads compile different kernels side by side, and none twice."""
    slots = functools.lru_cache(maxsize=256)(lambda *_: _Slot())

    def get(*key: Hashable) -> Compiled:
        with _CHOOSING:
            slot = slots(*key)
        with slot.lock:
            if slot.compiled is None:
                with jax.enable_x64():
                    slot.compiled = build(*key)
            return slot.compiled

    return get


@compiles_once
def _compile(
    kernel: Callable[..., object],
    structure: PyTreeDef,
    types: Types,
    settings: tuple[Hashable, ...],
    device: jax.Device,
) -> Compiled:
    arguments = jax.tree.unflatten(structure, [on_device(device, shape, dtype) for shape, dtype in types])

    def run(*records: object) -> object:
        return kernel(*records, *settings)

    run.__name__ = getattr(kernel, "__name__", "users_own")  # for profiles
    return jax.jit(run).lower(*arguments).compile(ONE_THREAD)


def call_compiled(kernel: Callable[..., T], arguments: tuple[object, ...], *settings: Hashable) -> T:
    """`kernel(*arguments, *settings)` on this thread's device. The arguments are records of arrays."""
    arrays, structure = jax.tree.flatten(arguments)
    types = tuple((array.shape, array.dtype) for array in arrays)
    compiled = _compile(kernel, structure, types, settings, current_device())
    with jax.enable_x64():
        return compiled(*arguments)
