"""Staffing targets and service-level definitions. Plain arithmetic, for floats and arrays of any kind."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

DEFINITIONS = ("offered", "answered", "excluding_short_abandons", "virtual")
"""The names of the service-level definitions; kernels take the position in this tuple."""

TARGETS = {
    "min_service_level": 0.0,
    "max_wait_probability": inf,
    "max_blocking_probability": inf,
    "max_abandon_probability": inf,
    "max_mean_wait": inf,
    "max_occupancy": inf,
}
"""Each staffing target, and the value at which it asks for nothing."""


def fill_targets(targets: Mapping[str, Any]) -> dict[str, Any]:
    """All the targets in order, with those that were not given asking for nothing."""
    for name in targets.keys() - TARGETS.keys():
        raise TypeError(f"unexpected argument {name!r}; the targets are {', '.join(TARGETS)}")
    if all(value is None for value in targets.values()):
        raise ValueError(f"give at least one target: {', '.join(TARGETS)}")
    return {name: free if targets.get(name) is None else targets[name] for name, free in TARGETS.items()}


def definition_code(name: str) -> int:
    if name not in DEFINITIONS:
        raise ValueError(f"service_level_definition must be one of {', '.join(DEFINITIONS)}; got {name!r}")
    return DEFINITIONS.index(name)


def unreachable(targets: Mapping[str, Any], patience: Any, waiting_room: Any, answer_within: Any) -> Any:
    """Whether a target asks for exactly 0 of a measure that is positive whenever there is traffic."""
    queues, limited = waiting_room > 0, waiting_room < inf
    abandons = queues & (patience < inf)
    blocks = limited & ((waiting_room == 0) | (patience > 0))
    return (
        ((targets["min_service_level"] >= 1) & (limited | abandons | (answer_within < inf)))
        | ((targets["max_wait_probability"] == 0) & queues)
        | ((targets["max_blocking_probability"] == 0) & blocks)
        | ((targets["max_abandon_probability"] == 0) & abandons)
        | ((targets["max_mean_wait"] == 0) & queues & (patience > 0))
        | (targets["max_occupancy"] == 0)
    )


def meets_targets(measures: Mapping[str, Any], targets: Mapping[str, Any]) -> Any:
    """Whether each element meets those of `targets` that `measures` has a value for."""
    met: Any = True
    for name in TARGETS:
        if name in targets and name[4:] in measures:
            value, limit = measures[name[4:]], targets[name]
            met = met & (value >= limit if name.startswith("min") else value <= limit)
    return met


def whole_people(servers: Any, shrinkage: Any, xp: Any, eps: float) -> Any:
    """servers / (1 − shrinkage), rounded up by the array library `xp`. 21 / (1 − 0.3) is 30, though it rounds to above."""
    return xp.ceil(servers / (1 - shrinkage) * (1 - 2 * eps / (1 - shrinkage)))
