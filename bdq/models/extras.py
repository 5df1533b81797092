"""The arguments that add a part to a model: uncertain demand, chat and redials."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bdq.backends.batch import EXTRAS, Batch, Floats
from bdq.backends.demand import demand_quantile
from bdq.models.inputs import Default, exclude

CERTAIN = Default(0)


def given_extras(**arguments: ArrayLike | None) -> dict[str, ArrayLike]:
    """Those that are not plainly at their defaults."""
    if arguments.get("confidence") is not None and arguments["demand_cv"] is CERTAIN:
        raise ValueError("confidence is a quantile of the demand, so it needs demand_cv")
    if arguments.get("confidence") is None:
        arguments.pop("confidence", None)
    plain = {name for name, value in arguments.items() if isinstance(value, int | float) and value == EXTRAS.get(name)}
    return {name: math.nan if value is None else value for name, value in arguments.items() if name not in plain}


def settled(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Checked arguments with a `confidence` turned into its day's rate, and with only the parts that do something."""
    values = dict(values)
    if "confidence" in values:
        factor = demand_quantile(values.pop("demand_cv", np.zeros(())), values.pop("confidence"))
        values["arrival_rate"] = values["arrival_rate"] * factor

    slowdown = values.pop("slowdown", None)
    values = {name: x for name, x in values.items() if name not in EXTRAS or np.any(x != EXTRAS[name])}
    if "concurrency" in values:
        values["slowdown"] = np.zeros_like(values["concurrency"]) if slowdown is None else slowdown
    return values


def check_extras(batch: Batch, on_invalid: str) -> Batch:
    """Of a steady state. Refuses by name the combinations that no model covers."""
    batch = batch._replace(values=settled(batch.values))
    values = batch.values
    for name in "demand_cv", "concurrency", "redial":
        if name in values and "scv" in values:
            message = f"no model covers general service (scv other than 1) with {name}"
            batch = exclude(batch, (values[name] != EXTRAS[name]) & (values["scv"] != 1), message, on_invalid, scv=1.0)

    if "redial" in values and "demand_cv" in values:
        message = "with demand_cv, redial must be below 1: on the busiest days, calls would come back for ever"
        batch = exclude(batch, (values["redial"] == 1) & (values["demand_cv"] > 0), message, on_invalid, redial=0.0)
    return batch
