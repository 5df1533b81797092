"""Warnings for targets that hold whatever the staffing, or only because calls are turned away."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bdq.cautions import caution
from bdq_kernels._common.targets import TARGETS

IDLE_TARGET = "idle target"

_PATIENT = "with endless patience nobody hangs up; give a patience (--patience)"
_ENDLESS_ROOM = "an endless room blocks nobody; give a waiting_room (--waiting-room)"
_NO_ROOM = "with no waiting room nobody waits; give a waiting_room (--waiting-room) above 0"
_FLAGS = {
    "max_abandon_probability": "--max-abandon",
    "max_blocking_probability": "--max-blocking",
    "max_wait_probability": "--max-wait-probability",
    "max_mean_wait": "--max-mean-wait",
}


def warn_of_idle_targets(values: Mapping[str, ArrayLike]) -> None:
    """Warn of a target that limits no scenario, or of one that leaves some scenario with no target at all."""
    patience, room = (np.asarray(values.get(name, math.inf)) for name in ("patience", "waiting_room"))
    given = [name for name, free in TARGETS.items() if np.any(np.asarray(values.get(name, free)) != free)]
    causes = [
        ("max_abandon_probability", patience == math.inf, _PATIENT),
        ("max_abandon_probability", room == 0, _NO_ROOM),
        ("max_blocking_probability", room == math.inf, _ENDLESS_ROOM),
        ("max_blocking_probability", (patience == 0) & (room > 0), "with a patience (--patience) of 0 the room never fills"),
        ("max_wait_probability", room == 0, _NO_ROOM),
        ("max_mean_wait", room == 0, _NO_ROOM),
        ("max_mean_wait", patience == 0, "with a patience (--patience) of 0 nobody waits"),
    ]  # fmt: skip

    unlimited = np.True_
    for target in given:
        unlimited = unlimited & sum((where for name, where, _ in causes if name == target), np.False_)

    for target, where, cause in causes:
        if target in given and where.size and (where.all() or np.any(where & unlimited)):
            scope = "" if where.all() else " in some scenarios"
            caution(f"the target {target} ({_FLAGS[target]}) does nothing{scope}: {cause}", about=IDLE_TARGET)


def warn_of_blocking(values: Mapping[str, np.ndarray], blocking_probability: np.ndarray) -> None:
    if np.all(values["waiting_room"] == math.inf):
        return
    unguarded = (values["max_blocking_probability"] == math.inf) & (values["min_service_level"] == 0)
    if np.any(unguarded & (blocking_probability > 0.5)):
        caution(
            "the targets are met by turning most calls away from a full waiting room; add a target for "
            "max_blocking_probability (--max-blocking) or the service level"
        )
