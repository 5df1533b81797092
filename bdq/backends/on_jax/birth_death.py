"""Users' own birth and death rates, in tiles."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from bdq.backends.batch import Batch, Columns, states_to_keep
from bdq.backends.on_jax.tiles import Kernel, Tile, run
from bdq.backends.on_jax.user_functions import Keyed, fingerprint
from bdq_kernels._common.records import BirthDeath
from bdq_kernels._common.tail_bounds import Problem
from bdq_kernels._numerics.arrays import cast
from bdq_kernels._steady.birth_death import expected_value

_SETTINGS = ("center", "max_state", "rtol")


def _tile(tile: Tile, dtype: np.dtype, problem: Keyed[Problem]) -> BirthDeath[Array]:
    parameters = cast(tile, dtype)
    center, max_state, rtol = parameters.pop("center"), parameters.pop("max_state"), parameters.pop("rtol")
    return expected_value(problem.value, parameters, center, max_state, rtol)


def _distributions(batch: Batch, problem: Problem, columns: Columns) -> np.ndarray:
    """The conditional probabilities on each element's range of states, padded with zeros."""
    parameters = {
        name: np.broadcast_to(array, batch.shape)[..., None] for name, array in batch.without(*_SETTINGS).values.items()
    }
    lowest = (batch.values["center"] - columns["l"])[..., None]
    highest = (batch.values["center"] + columns["u"])[..., None]
    n = np.arange(states_to_keep(highest), dtype=float)

    with jax.enable_x64(), np.errstate(all="ignore"):
        ratios = np.asarray(problem.birth(n - 1, **parameters)) / np.asarray(problem.death(n, **parameters))
        logs = np.cumsum(np.where((n > lowest) & (n <= highest), np.log(ratios), 0), axis=-1)
        weights = np.where((n >= lowest) & (n <= highest), np.exp(logs - logs.max(axis=-1, keepdims=True)), 0)
    return (weights / weights.sum(axis=-1, keepdims=True)).astype(batch.dtype)


def birth_death(batch: Batch, problem: Problem, *, keep_distribution: bool) -> BirthDeath[np.ndarray]:
    functions = problem.birth, problem.death, problem.f, problem.down_ratio, problem.up_ratio
    program = fingerprint(functions, batch.without(*_SETTINGS).values, (), batch.dtype)
    keyed = Keyed(problem, key=(program, problem.f_bound, problem.max_steps))
    columns = run(Kernel(_tile, lanes=64, tiles=16, settings=(keyed,)), batch)
    if keep_distribution:
        columns["distribution"] = _distributions(batch, problem, columns)
    return BirthDeath(**columns)
