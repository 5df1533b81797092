"""Running an elementwise kernel over a batch of any size.

The batch is cut into chunks of one fixed shape, so each kernel compiles once, and threads take the chunks. A chunk is
sorted by expected work and run one tile at a time: a tile stays in cache, and since a batched loop lasts as long as its
slowest lane, a huge scenario holds up only its own tile.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from bdq.backends.batch import Batch, Columns, Floats
from bdq.backends.on_jax.devices import compiles_once, current_device, on_device, workers
from bdq.backends.threads import in_threads
from bdq_kernels._common.records import Record
from bdq_kernels._numerics.xla import aligned_empty

Tile = dict[str, Array]
"""Each argument of the batch, in float64, for one tile of its elements."""

VALUE = "value"  # the column of a kernel that returns an array rather than a record


class Kernel(NamedTuple):
    function: Callable[..., Record | Array]  # of a tile, the dtype to work in, and the settings
    lanes: int  # in a tile
    tiles: int  # in a chunk
    settings: tuple[Hashable, ...] = ()
    work: Callable[[Mapping[str, Floats]], Floats] | None = None  # a rough cost for each element, to sort by

    @property
    def chunk(self) -> int:
        return self.lanes * self.tiles

    def for_platform(self, platform: str) -> Kernel:
        """The tiles are sized for a CPU's cache. An accelerator has far more lanes to fill, and takes a chunk whole."""
        return self if platform == "cpu" else self._replace(lanes=4 * self.chunk, tiles=1)


@compiles_once
def _compile(kernel: Kernel, dtype: str, names: tuple[str, ...], device: jax.Device) -> Compiled:
    @jax.jit
    def run_tile(*arguments: Array) -> Tile:
        result = kernel.function(dict(zip(names, arguments, strict=True)), np.dtype(dtype), *kernel.settings)
        return result.to_dict() if isinstance(result, Record) else {VALUE: result}

    def run_tiles(count: Array, *chunk: Array) -> Tile:
        def step(i: Array, outputs: Tile) -> Tile:
            fields = run_tile(*(array[i] for array in chunk))
            return {name: lax.dynamic_update_index_in_dim(outputs[name], fields[name], i, 0) for name in fields}

        shapes = run_tile.eval_shape(*(array[0] for array in chunk))
        empty = {name: jnp.zeros((kernel.tiles, *field.shape), field.dtype) for name, field in shapes.items()}
        return lax.fori_loop(0, count, step, empty)

    chunk = on_device(device, (kernel.tiles, kernel.lanes))
    return jax.jit(run_tiles).lower(on_device(device, (), np.int32), *[chunk] * len(names)).compile()


def _order_by_work(kernel: Kernel, part: Mapping[str, Floats], count: int) -> np.ndarray | None:
    """Indices that sort to a sixteenth of an octave, as NumPy sorts 16-bit keys by radix; None if there is no need."""
    if kernel.work is None or count <= kernel.lanes:
        return None
    with np.errstate(all="ignore"):
        work = kernel.work(part).astype(np.float32)
    return np.argsort((work.view(np.uint32) >> 19).astype(np.uint16), kind="stable") if work.ndim else None


def _as_tiles(kernel: Kernel, values: Floats, count: int, order: np.ndarray | None = None) -> Floats:
    buffer = aligned_empty(kernel.chunk)
    if values.ndim == 0 or order is None:
        buffer[:count] = values
    else:
        np.take(values, order, out=buffer[:count], mode="wrap")
    buffer[count : -(-count // kernel.lanes) * kernel.lanes] = buffer[0]  # the cheapest element fills the last tile
    return buffer.reshape(kernel.tiles, kernel.lanes)


def run(kernel: Kernel, batch: Batch) -> Columns:
    kernel = kernel.for_platform(current_device().platform)
    batch = batch._replace(values=dict(sorted(batch.values.items())))  # one kernel serves any order of the names
    compiled_for = functools.partial(_compile, kernel, batch.dtype, tuple(batch.values))
    shapes = compiled_for(current_device()).out_info
    outputs = {name: np.empty((batch.size, *field.shape[2:]), field.dtype) for name, field in shapes.items()}

    flat = batch.flat()
    shared = {name: _as_tiles(kernel, x, min(batch.size, kernel.chunk)) for name, x in flat.items() if x.ndim == 0}

    def run_chunk(start: int) -> None:
        count = min(kernel.chunk, batch.size - start)
        part = {name: array[start : start + count] if array.ndim else array for name, array in flat.items()}
        order = _order_by_work(kernel, part, count)
        chunk = [shared[name] if name in shared else _as_tiles(kernel, part[name], count, order) for name in part]

        compiled = compiled_for(current_device())
        with jax.enable_x64():
            fields = compiled(np.int32(-(-count // kernel.lanes)), *chunk)

        for name, field in fields.items():
            values = np.asarray(field).reshape(kernel.chunk, *field.shape[2:])[:count]
            outputs[name][start : start + count][slice(None) if order is None else order] = values

    in_threads(run_chunk, range(0, batch.size, kernel.chunk), workers())
    return batch.shaped(outputs)
