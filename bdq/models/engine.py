"""Running an elementwise model over a batch of any size.

The JAX backend cuts the batch into chunks of one fixed shape, so each kernel compiles once. Threads take the chunks.
A chunk is sorted by expected work and run one tile at a time: a tile stays in cache, and since a batched loop lasts as
long as its slowest lane, a huge scenario holds up only its own tile.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bdq.models.inputs import Batch, Floats, Work
from bdq_kernels._records import Status

T = TypeVar("T")
Fields = dict[str, Any]

_COMPILING = threading.Lock()
_THREAD = threading.local()


class Kernel(NamedTuple):
    """`function(*settings, dtype, **tile)` returns a dict of arrays. It imports JAX itself, when it is first traced."""

    function: Callable[..., Fields]
    tile: int
    tiles: int
    work: Work | None = None
    settings: tuple[Any, ...] = ()

    def for_platform(self, platform: str) -> Kernel:
        """The tiles are sized for a CPU's cache. An accelerator has far more lanes to fill, and takes a chunk whole."""
        return self if platform == "cpu" else self._replace(tile=4 * self.tile * self.tiles, tiles=1)

    def given(self, *settings: Any) -> Kernel:
        return self._replace(settings=settings)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], T], items: Iterable[Any], backend: str = "jax") -> list[T]:
    """Map over every core. With JAX, the items take the local devices in turn."""
    items = list(items)
    if len(items) <= 1:
        return [function(item) for item in items]
    devices = 1
    if backend == "jax":
        import jax

        devices = jax.local_device_count()

    def take_turn(turn: int) -> T:
        _THREAD.turn = turn
        return function(items[turn])

    with ThreadPoolExecutor(max(cores(), devices), thread_name_prefix="bdq") as pool:
        return list(pool.map(take_turn, range(len(items))))


def current_device() -> Any:
    import jax

    devices = jax.local_devices()
    return devices[getattr(_THREAD, "turn", 0) % len(devices)]


def on_device(device: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """An argument's type, to compile for."""
    import jax

    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))


def compiles_once(build: Callable[..., Any]) -> Callable[..., Any]:
    """Cache what `build` compiles, with float64 on, and let only one thread do it."""
    cached = functools.lru_cache(maxsize=256)(build)

    def get(*key: Any) -> Any:
        import jax

        with _COMPILING, jax.enable_x64():
            try:
                return cached(*key)
            except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
                raise TypeError(
                    "JAX cannot trace these functions: write them with jax.numpy (jnp.minimum, jnp.where) in place "
                    'of min, if and NumPy, or pass backend="reference"'
                ) from error

    return get


def compile_in_one_piece(function: Callable[..., T], *arguments: Any) -> Any:
    """Compile for the CPU as one function, if this XLA can; else as usual. The results are the same.

    XLA otherwise hands each operation in a loop to its thread pool, which costs more than a small operation does. It
    gives the attribute below to the smallest loops by itself, but it cannot then call its library of reductions.
    """
    import jax
    from jax.experimental.xla_metadata import set_xla_metadata

    traced = jax.jit(function)

    def marked(*arguments: Any) -> T:
        (first, *rest), tree = jax.tree.flatten(traced(*arguments))
        return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest])

    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return jax.jit(marked).lower(*arguments).compile({"xla_cpu_experimental_ynn_fusion_type": ""})
    return traced.lower(*arguments).compile()


@compiles_once
def _compile(kernel: Kernel, dtype: str, names: tuple[str, ...], device: Any) -> Any:
    import jax

    def run_tiles(count: jax.Array, *chunk: jax.Array) -> Fields:
        @jax.jit
        def run(*tile: jax.Array) -> Fields:
            return kernel.function(*kernel.settings, np.dtype(dtype), **dict(zip(names, tile, strict=True)))

        def step(i: jax.Array, outputs: Fields) -> Fields:
            fields = run(*(array[i] for array in chunk))
            return {name: jax.lax.dynamic_update_index_in_dim(outputs[name], fields[name], i, 0) for name in fields}

        shapes = run.eval_shape(*(array[0] for array in chunk))
        empty = {name: jax.numpy.zeros((kernel.tiles, *field.shape), field.dtype) for name, field in shapes.items()}
        return jax.lax.fori_loop(0, count, step, empty)

    chunk = on_device(device, (kernel.tiles, kernel.tile))
    return jax.jit(run_tiles).lower(on_device(device, (), np.int32), *[chunk] * len(names)).compile()


def _aligned(size: int) -> Floats:
    """An array that JAX can read in place, which needs it to start on a 64-byte boundary."""
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]


def _order(work: Floats) -> Any:
    """Indices that sort by work, to a sixteenth of an octave: NumPy sorts 16-bit keys by radix."""
    if work.ndim == 0:
        return None
    return np.argsort((work.astype(np.float32).view(np.uint32) >> 19).astype(np.uint16), kind="stable")


def _flat(batch: Batch) -> dict[str, Floats]:
    return {
        name: array.reshape(()) if array.size == 1 else np.broadcast_to(array, batch.shape).reshape(-1)
        for name, array in batch.values.items()
    }


def run_jax(kernel: Kernel, batch: Batch, dtype: str) -> Fields:
    import jax

    kernel = kernel.for_platform(current_device().platform)
    compiled_for = functools.partial(_compile, kernel, dtype, tuple(batch.values))
    shapes = compiled_for(current_device()).out_info
    size, capacity = math.prod(batch.shape), kernel.tiles * kernel.tile
    flat = _flat(batch)
    outputs = {name: np.empty((size, *field.shape[2:]), field.dtype) for name, field in shapes.items()}

    def padded(values: Floats, count: int, order: Any = None) -> Floats:
        buffer = _aligned(capacity)
        if values.ndim == 0 or order is None:
            buffer[:count] = values
        else:
            np.take(values, order, out=buffer[:count], mode="wrap")
        buffer[count : -(-count // kernel.tile) * kernel.tile] = buffer[0]  # the cheapest element fills the last tile
        return buffer.reshape(kernel.tiles, kernel.tile)

    constants = {name: padded(array, min(size, capacity)) for name, array in flat.items() if array.ndim == 0}

    def run_chunk(start: int) -> None:
        count = min(capacity, size - start)
        part = {name: array[start : start + count] if array.ndim else array for name, array in flat.items()}
        with np.errstate(all="ignore"):
            order = _order(kernel.work(part)) if kernel.work and count > kernel.tile else None
        chunk = [constants[name] if name in constants else padded(part[name], count, order) for name in part]
        compiled = compiled_for(current_device())
        with jax.enable_x64():
            fields = compiled(np.int32(-(-count // kernel.tile)), *chunk)
        for name, field in fields.items():
            place = slice(None) if order is None else order
            outputs[name][start : start + count][place] = np.asarray(field).reshape(capacity, *field.shape[2:])[:count]

    in_threads(run_chunk, range(0, size, capacity))
    return finish(outputs, batch)


def run_reference(solve: Callable[..., Mapping[str, Any]], names: Iterable[str], batch: Batch, dtype: str) -> Fields:
    """Call `solve` on one element at a time. It works in float64, and the fields `names` are rounded to `dtype`."""
    flat = _flat(batch)
    rows = [
        solve(**{name: float(array[i] if array.ndim else array) for name, array in flat.items()})
        for i in range(math.prod(batch.shape))
    ]
    with np.errstate(over="ignore"):
        outputs = {
            name: np.array([row[name] for row in rows], np.int8 if name == "status" else dtype) for name in names
        }
    if "error_bound" in outputs:
        outputs["error_bound"] += np.finfo(dtype).eps
    return finish(outputs, batch)


def run_groups(run: Callable[[int, Batch], Fields], keys: NDArray[Any], batch: Batch) -> Fields:
    """Call `run(key, part)` on the elements that share each key, for batches that mix kernels."""
    distinct = np.unique(keys).tolist() or [0]
    if len(distinct) == 1:
        return finish({name: np.ravel(x) for name, x in run(distinct[0], batch._replace(invalid=None)).items()}, batch)
    keys, flat = np.broadcast_to(keys, batch.shape).ravel(), _flat(batch)
    outputs: Fields = {}
    for key in distinct:
        chosen = np.flatnonzero(keys == key)
        part = Batch({name: x[chosen] if x.ndim else x for name, x in flat.items()}, chosen.shape)
        for name, x in run(key, part).items():
            outputs.setdefault(name, np.empty(len(keys), x.dtype))[chosen] = x
    return finish(outputs, batch)


def finish(outputs: Fields, batch: Batch) -> Fields:
    """Give flat outputs the batch's shape, with NumPy scalars for scalar input, and mark the invalid elements."""
    shaped = {name: array.reshape((*batch.shape, *array.shape[1:])) for name, array in outputs.items()}
    if batch.invalid is not None:
        for name, array in shaped.items():
            array[batch.invalid] = {"status": Status.INVALID, "l": 0, "u": 0}.get(name, np.nan)
    return {name: array[()] for name, array in shaped.items()}
