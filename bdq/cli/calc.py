"""`bdq calc`: one interval."""

from __future__ import annotations

import math
from typing import Any

import typer

from bdq.cli import options as flags
from bdq.cli.show import cell, explain
from bdq.cli.values import one
from bdq.models.general_service import mgc
from bdq.models.staffing import max_traffic, staff
from bdq.models.steady import steady_state
from bdq_kernels._common.records import Status
from bdq_kernels._common.targets import TARGETS, measure_of

_LABELS = {
    "servers": "Servers",
    "scheduled": "Scheduled",
    "calls": "Most calls",
    "service_level": "Service level",
    "wait_probability": "Must wait",
    "abandon_probability": "Abandon",
    "blocking_probability": "Blocked",
    "mean_wait": "Mean wait",
    "mean_wait_served": "Mean wait if answered",
    "mean_queue": "Mean queue",
    "occupancy": "Occupancy",
}


def calc(
    context: typer.Context,
    calls: flags.Calls = None,
    interval: flags.Interval = None,
    aht: flags.Aht = None,
    servers: flags.Servers = None,
    min_service_level: flags.ServiceLevel = None,
    answer_within: flags.AnswerWithin = None,
    patience: flags.Patience = None,
    waiting_room: flags.WaitingRoom = None,
    scv: flags.Scv = None,
    max_wait_probability: flags.MaxWaitProbability = None,
    max_blocking_probability: flags.MaxBlocking = None,
    max_abandon_probability: flags.MaxAbandon = None,
    max_mean_wait: flags.MaxMeanWait = None,
    max_occupancy: flags.MaxOccupancy = None,
    shrinkage: flags.Shrinkage = None,
    fractional: flags.Fractional = False,
    definition: flags.Definition = "offered",
) -> None:
    """Staff one interval, or judge given --servers.

    With --servers and a target but no --calls, find the most calls that they can take.

    Example: bdq calc --calls 100 --interval 30m --aht 180 --service-level 80% --answer-within 20
    """
    model: dict[str, Any] = flags.parse_flags(context.params, one)
    if "aht" not in model:
        raise ValueError("give the average handle time with --aht")
    if "calls" not in model and not ("servers" in model and flags.has_target(model)):
        raise ValueError("give --calls, or --servers and a target")
    if "servers" in model and "shrinkage" in model:
        raise ValueError("--shrinkage does not go with --servers, which counts only those serving")
    length, volume = model.pop("interval", flags.DEFAULT_INTERVAL), model.pop("calls", None)
    model |= {"service_time": model.pop("aht"), "service_level_definition": definition}
    targets = {name: model.pop(name) for name in TARGETS if name in model}

    if model.get("scv") == 1:
        del model["scv"]
    if "servers" in model and "scv" in model:
        if volume is None:
            raise ValueError("--scv needs --calls")
        flags.drop_unused_by_mgc(model)
        fields = mgc(arrival_rate=volume / length, **model).to_dict()
    elif volume is None:
        fields = max_traffic(**model, **targets).to_dict()
        volume = fields["calls"] = fields["arrival_rate"] * length
    elif "servers" in model:
        fields = steady_state(arrival_rate=volume / length, **model).to_dict()
    else:
        flags.need_target(targets, "--servers to judge")
        fields = staff(arrival_rate=volume / length, fractional=fractional, **model, **targets).to_dict()
    status = Status(fields["status"])
    if math.isnan(fields["service_level"]):
        raise ValueError(explain(status))

    handle_time = model["service_time"]
    print(
        f"{cell('calls', float(volume))} calls in {length / 60:g} min at {cell('aht', handle_time)} each: "
        f"{volume / length * handle_time:,.6g} Erlangs"
    )
    judged = "servers" in model and "calls" not in fields
    for name, label in _LABELS.items():
        if name in fields or name in model:
            print(f"  {label:<23}{_describe(name, float((model | fields)[name]), model, targets if judged else {})}")
    if math.isfinite(fields["error_bound"]):
        print(f"  {'Error bound':<23}{fields['error_bound']:.1e}")
    if status != Status.OK:
        print(f"Note: {explain(status)}.")


def _describe(name: str, value: float, model: dict[str, Any], targets: dict[str, float]) -> str:
    text = cell(name, value)
    if name == "service_level":
        text += f" within {cell('answer_within', model.get('answer_within', 0))}"
    for target, limit in targets.items():
        if measure_of(target) == name:
            met = value >= limit if target.startswith("min") else value <= limit * (1 + 1e-15)
            text += f"  ({'meets' if met else 'misses'} the target of {cell(target, limit)})"
    return text
