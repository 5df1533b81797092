"""The sizes of a traced day, from those of its arguments that are not traced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bdq_kernels._common.chat import NO_EXHAUSTIVE_CHAT
from bdq_kernels._common.layout import SHIFT_ENDS, Layout, intervals_reached
from bdq_kernels._common.sizes import Model, power_of_two

STATES_IF_TRACED = 1024


def is_known(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _default_states(servers: np.ndarray | None, waiting_room: Any, initial: Any) -> int:
    start = np.shape(initial)[-1] if np.ndim(initial) else int(initial) + 1 if is_known(initial) else 1
    if servers is None or not is_known(waiting_room):
        return power_of_two(max(2 * start, STATES_IF_TRACED))
    most = np.max(np.add(servers, waiting_room))
    return power_of_two(max(most, start) + 2 if most < 2**16 else 2 * (np.max(servers) + start) + 512)


def each_interval(given: Mapping[str, Any]) -> np.ndarray:
    """The length of every interval, where one number may have been given for all."""
    count = np.broadcast_shapes((1,), *map(np.shape, given.values()))[-1]
    return np.multiply(given["interval"], np.ones(count))


def layout_for(
    given: Mapping[str, Any],
    servers: np.ndarray | None,
    initial: Any,
    shift_end: str,
    max_states: int | None,
    lookahead: int | None,
) -> Layout:
    """For days with the shares. `servers` counts places, and is None if they are not known."""
    if shift_end not in SHIFT_ENDS:
        raise ValueError(f"shift_end must be one of {SHIFT_ENDS}")
    if "concurrency" in given and shift_end == "exhaustive":
        raise ValueError(NO_EXHAUSTIVE_CHAT)
    if lookahead is None and is_known(given["interval"], given["answer_within"]):
        lookahead = intervals_reached(each_interval(given), np.asarray(given["answer_within"]))

    states = max_states or _default_states(servers, given["waiting_room"], initial)
    if np.ndim(initial) and np.shape(initial)[-1] > states:
        raise ValueError(f"initial has {np.shape(initial)[-1]} states, so max_states must be at least that")
    return Layout(
        states=states,
        shares=True,
        virtual=Model.of(given["patience"], given["waiting_room"]).abandons,
        exhaustive=shift_end == "exhaustive",
        lookahead=lookahead or 1,
    )
