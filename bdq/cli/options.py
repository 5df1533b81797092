"""The flags that the commands share, and how each becomes a model's argument."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from bdq.backends.batch import EXTRAS
from bdq.cli.values import Parser, duration, fraction, number, share
from bdq.models.inputs import RULES, check
from bdq_kernels._common.targets import TARGETS


class Flag(NamedTuple):
    spelling: str
    parser: Parser
    help: str


FLAGS = {
    "calls": Flag("--calls", number, "Calls offered in one interval."),
    "erlangs": Flag("--erlangs", number, "The offered load, in place of --calls."),
    "interval": Flag("--interval", duration, "Length of an interval. Default: from the file's times, or 30m."),
    "aht": Flag("--aht", duration, "Average handle time."),
    "servers": Flag("--servers", number, "Judge this many servers, rather than find the fewest."),
    "patience": Flag("--patience", duration, "Mean time until a waiting caller hangs up. Default: inf."),
    "waiting_room": Flag("--waiting-room", number, "How many calls can wait. Default: inf."),
    "scv": Flag("--scv", number, "Variance of handle time over its squared mean. Default: 1, exponential."),
    "answer_within": Flag("--answer-within", duration, "The threshold of the service level."),
    "min_service_level": Flag("--service-level", share, "Target: the share answered in time."),
    "max_wait_probability": Flag("--max-wait-probability", share, "Target: the share that must wait."),
    "max_blocking_probability": Flag("--max-blocking", share, "Target: the share that finds the room full."),
    "max_abandon_probability": Flag("--max-abandon", share, "Target: the share that hangs up."),
    "max_mean_wait": Flag("--max-mean-wait", duration, "Target: the mean time in queue."),
    "max_occupancy": Flag("--max-occupancy", share, "Target: the share of time that servers are busy."),
    "demand_cv": Flag("--demand-cv", fraction, "How far a day's calls are off the forecast, such as 7%. Default: 0."),
    "confidence": Flag(
        "--confidence", share, "With --demand-cv: meet the targets on this share of days, not on average."
    ),
    "concurrency": Flag("--concurrency", number, "The most chats that a server takes at once. Default: 1."),
    "slowdown": Flag(
        "--slowdown", fraction, "How much longer a chat lasts for each other one, such as 20%. Default: 0."
    ),
    "redial": Flag("--redial", share, "The share of lost calls that try again. Default: 0."),
    "shrinkage": Flag("--shrinkage", share, "The share of scheduled time not spent serving. Default: 0."),
}
DEFAULT_INTERVAL = 1800.0


def _option(name: str) -> Any:
    flag = FLAGS[name]
    return typer.Option(flag.spelling, help=flag.help, metavar=flag.parser.__name__.upper(), show_default=False)


Calls = Annotated[str | None, _option("calls")]
Erlangs = Annotated[str | None, _option("erlangs")]
Interval = Annotated[str | None, _option("interval")]
Aht = Annotated[str | None, _option("aht")]
Servers = Annotated[str | None, _option("servers")]
Patience = Annotated[str | None, _option("patience")]
WaitingRoom = Annotated[str | None, _option("waiting_room")]
Scv = Annotated[str | None, _option("scv")]
AnswerWithin = Annotated[str | None, _option("answer_within")]
ServiceLevel = Annotated[str | None, _option("min_service_level")]
MaxWaitProbability = Annotated[str | None, _option("max_wait_probability")]
MaxBlocking = Annotated[str | None, _option("max_blocking_probability")]
MaxAbandon = Annotated[str | None, _option("max_abandon_probability")]
MaxMeanWait = Annotated[str | None, _option("max_mean_wait")]
MaxOccupancy = Annotated[str | None, _option("max_occupancy")]
Shrinkage = Annotated[str | None, _option("shrinkage")]
DemandCv = Annotated[str | None, _option("demand_cv")]
Confidence = Annotated[str | None, _option("confidence")]
Concurrency = Annotated[str | None, _option("concurrency")]
Slowdown = Annotated[str | None, _option("slowdown")]
Redial = Annotated[str | None, _option("redial")]
Fractional = Annotated[bool, typer.Option("--fractional", help="Do not round servers up to a whole number.")]
ShiftEnd = Annotated[str, typer.Option(metavar="RULE", help="preemptive, or exhaustive: agents finish their call.")]
MinAgents = Annotated[int, typer.Option(metavar="COUNT", min=0, help="The fewest on duty in every open interval.")]
Gaps = Annotated[str, typer.Option(metavar="KIND", help="Times with no row are closed, missing, zero (calls) or auto.")]
Definition = Annotated[
    str,
    typer.Option(
        "--service-level-definition", metavar="NAME", help="offered, answered, excluding_short_abandons or virtual."
    ),
]


def parse_flags(given: Mapping[str, Any], parse: Callable[[str, str, Parser], Any]) -> dict[str, Any]:
    """The checked values of the flags in `FLAGS` that were given, under their Python names."""
    values = {}
    for name, flag in FLAGS.items():
        if given.get(name) is not None:
            values[name] = parse(flag.spelling, given[name], flag.parser)
            check({flag.spelling: values[name]}, rules={flag.spelling: RULES[name]})
    if "min_service_level" in values and "answer_within" not in values:
        raise ValueError("--service-level needs --answer-within, as in --service-level 80% --answer-within 20")
    if "confidence" in values and "demand_cv" not in values:
        raise ValueError("--confidence needs --demand-cv, which bdq fit can estimate")
    if "confidence" in values and "servers" in values:
        raise ValueError("--confidence is for finding a staffing, so it does not go with --servers")
    if "slowdown" in values and "concurrency" not in values:
        raise ValueError("--slowdown needs --concurrency")
    return values


def drop_unused_by_mgc(values: dict[str, Any]) -> None:
    """Given servers and --scv go to `mgc`, which knows no abandonment or blocking."""
    for name in "patience", "waiting_room":
        if np.any(np.isfinite(values.pop(name, np.inf))):
            raise ValueError(f"no model covers --scv with {FLAGS[name].spelling}")
    for name, default in EXTRAS.items():
        if np.any(np.not_equal(values.pop(name, default), default)):
            raise ValueError(f"no model covers --scv with {FLAGS[name].spelling}")
    del values["service_level_definition"]  # all definitions are then equal


def need_handle_time(values: Mapping[str, object]) -> None:
    """Erlangs need none, unless some other time must be set against it."""
    if "aht" in values:
        if "erlangs" in values and not np.all(np.asarray(values["aht"]) > 0):
            raise ValueError("--aht must be above 0 with --erlangs")
        return
    if "erlangs" not in values:
        raise ValueError("give the average handle time with --aht")
    times = [FLAGS[name].spelling for name in ("answer_within", "patience", "max_mean_wait") if name in values]
    if times:
        raise ValueError(f"{times[0]} needs the average handle time; give it with --aht")


def has_target(values: Mapping[str, Any]) -> bool:
    return any(name in values for name in TARGETS)


def need_target(values: Mapping[str, Any], alternative: str) -> None:
    if not has_target(values):
        raise ValueError(f"give a target, such as --service-level 80% --answer-within 20, or {alternative}")
