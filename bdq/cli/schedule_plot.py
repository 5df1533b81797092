"""One day of a schedule: its shifts stacked over the demand, and the service level."""

from __future__ import annotations

import itertools
import math

import numpy as np
import polars as pl
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bdq.io.shifts.kinds import Staffed, clock
from bdq.io.times import DAY
from bdq.planning.schedule import Scheduled
from bdq.planning.shifts import cover
from bdq.planning.stretches import queue_of
from bdq.units import duration_text

MOST_NAMED = 18  # layers in the legend


def _layers(result: Scheduled, queue: str | None, begins: np.ndarray, ends: np.ndarray) -> list[list[Staffed]]:
    """People who start and end together are one layer, whenever their breaks are. A shift that wraps round is lowest."""
    ours = [each for each in result.staffed if each.queue == queue]
    today = [each for each in ours if cover([each.shift], begins, ends, result.cycle).any()]
    wraps_at = result.cycle.closes if result.cycle and begins[0] < result.cycle.opens + DAY else math.inf
    ordered = sorted(today, key=lambda each: each.shift.end <= wraps_at)
    return [list(group) for _, group in itertools.groupby(ordered, lambda each: (each.shift.start, each.shift.end))]


def draw_day(result: Scheduled, day: pl.DataFrame) -> Figure:
    begins = day["begins"].to_numpy()
    ends = begins + day["interval"].to_numpy()
    gaps = np.flatnonzero(ends[:-1] < begins[1:]) + 1
    hours = np.insert(np.append(begins, ends[-1]), gaps, ends[gaps - 1]) / 3600

    def with_gaps(values: ArrayLike, blank: float = np.nan) -> np.ndarray:
        return np.insert(np.asarray(values, float), gaps, blank)

    drawing = Figure(figsize=(10, 5.6), layout="constrained")
    staffing, service = drawing.subplots(2, sharex=True, height_ratios=[3, 1])
    layers, below = _layers(result, queue_of(day), begins, ends), np.zeros(len(hours) - 1)
    for place, layer in enumerate(layers):
        shifts, people = [each.shift for each in layer], np.array([each.people for each in layer])
        above = below + with_gaps(people @ cover(shifts, begins, ends, result.cycle), 0)
        label = (
            f"{clock(shifts[0].start)}–{clock(shifts[0].end)}: {people.sum()}" if len(layers) <= MOST_NAMED else None
        )
        color = colormaps["viridis"](0.25 + 0.7 * place / max(len(layers) - 1, 1))
        staffing.stairs(above, hours, baseline=below, fill=True, fc=color, ec="white", lw=0.4, alpha=0.8, label=label)
        below = above
    staffing.stairs(with_gaps(day["needed"]), hours, baseline=None, color="black", lw=1.6, label="Needed")
    staffing.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, labelspacing=0.3, reverse=True)
    staffing.set_title("People on duty, by shift, from the earliest up", loc="left", fontsize=11)
    staffing.yaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))

    service.stairs(with_gaps(day["service_level"]), hours, baseline=None, color="#0072b2", lw=1.3)
    if "min_service_level" in result.plan.targets:
        service.axhline(result.plan.targets["min_service_level"], color="black", ls="--", lw=1)
    service.set_title(f"Answered within {duration_text(result.plan.answer_within)}", loc="left", fontsize=11)
    service.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    service.xaxis.set_major_locator(ticker.MultipleLocator(1 if np.ptp(hours) <= 12 else 2))
    service.xaxis.set_major_formatter(lambda hour, _: clock(3600 * hour))
    service.set_xlim(hours[0], hours[-1])
    for panel in staffing, service:
        panel.spines[["top", "right"]].set_visible(False)
    return drawing
