"""General service times in tiles. A batch is grouped by the size of FFT that its elements need."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable

import numpy as np
from jax import Array

from bdq.backends.batch import Batch, Columns, by_group
from bdq.backends.on_jax.tiles import VALUE, Kernel, Tile, run
from bdq_kernels._common.records import DeterministicService, Record, SteadyState
from bdq_kernels._common.sizes import MAX_GENERAL_SERVERS, fft_size, power_of_two, servers_within
from bdq_kernels._general_service.percentile import Question, percentile
from bdq_kernels._general_service.two_moment import solve_constant, solve_general
from bdq_kernels._steady.scenario import Scenario

_SIZES = np.array([512, 2048, 8192, fft_size(MAX_GENERAL_SERVERS)])


def fft_sizes(servers: np.ndarray, scv: np.ndarray) -> np.ndarray:
    """The FFT that each element needs, from a few sizes; 0 where service is exponential."""
    index = np.searchsorted([servers_within(size) for size in _SIZES], servers)
    return np.where(scv != 1, _SIZES[np.minimum(index, len(_SIZES) - 1)], 0)


def fft_kernel(function: Callable[..., Record | Array], size: int, *more: Hashable) -> Kernel:
    return Kernel(function, lanes=max(16384 // size, 1), tiles=16, settings=(size, *more))


def _mgc_tile(tile: Tile, dtype: np.dtype, size: int) -> SteadyState[Array]:
    scv = tile.pop("scv")
    return solve_general(Scenario.of(**tile), scv=scv, size=size, dtype=dtype)


def mgc(batch: Batch) -> SteadyState[np.ndarray]:
    def run_group(size: int, group: Batch) -> Columns:
        return run(fft_kernel(_mgc_tile, size or int(_SIZES[0])), group)

    return SteadyState(**by_group(run_group, fft_sizes(batch.values["servers"], batch.values["scv"]), batch))


def _percentile_tile(tile: Tile, dtype: np.dtype, size: int | None, abandons: bool) -> Array:
    question = Question(p=tile.pop("p"), conditional=tile.pop("conditional") != 0, actual=tile.pop("actual") != 0)
    scv = tile.pop("scv")
    return percentile(question, Scenario.of(**tile), scv, abandons=abandons, size=size, dtype=dtype)


def wait_percentile(batch: Batch) -> np.ndarray:
    def run_group(size: int, group: Batch) -> Columns:
        if size:
            return run(fft_kernel(_percentile_tile, size, False), group)
        abandons = bool(np.any(group.values["patience"] < math.inf))
        return run(Kernel(_percentile_tile, lanes=128, tiles=32, settings=(None, abandons)), group)

    return by_group(run_group, fft_sizes(batch.values["servers"], batch.values["scv"]), batch)[VALUE]


def _mdc_tile(tile: Tile, dtype: np.dtype, size: int, states: int) -> DeterministicService[Array]:
    return solve_constant(Scenario.of(**tile), states, size, dtype)


def mdc(batch: Batch, states: int) -> DeterministicService[np.ndarray]:
    size = int(fft_sizes(batch.values["servers"].max(initial=0), scv=np.zeros(())))
    columns = run(Kernel(_mdc_tile, lanes=2, tiles=4, settings=(size, power_of_two(max(states, 256)))), batch)
    columns["distribution"] = columns["distribution"][..., :states]
    return DeterministicService(**columns)
