"""One day of a schedule: its shifts stacked over the demand, and the service level."""

from __future__ import annotations

import itertools

import numpy as np
import polars as pl
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bdq.io.shifts.kinds import Staffed, clock
from bdq.planning.schedule import Scheduled
from bdq.planning.shift_problems import queue_of
from bdq.planning.shifts import cover

MOST_NAMED = 18  # layers in the legend


def _layers(staffed: list[Staffed], queue: str | None, opens: float, closes: float) -> list[list[Staffed]]:
    """People who start and end together are one layer, whenever their breaks are."""
    today = (each for each in staffed if each.queue == queue and each.shift.start < closes and each.shift.end > opens)
    return [list(group) for _, group in itertools.groupby(today, lambda each: (each.shift.start, each.shift.end))]


def draw_day(result: Scheduled, day: pl.DataFrame) -> Figure:
    begins = day["begins"].to_numpy()
    ends = begins + day["interval"].to_numpy()
    gaps = np.flatnonzero(ends[:-1] < begins[1:]) + 1
    hours = np.insert(np.append(begins, ends[-1]), gaps, ends[gaps - 1]) / 3600

    def with_gaps(values: ArrayLike, blank: float = np.nan) -> np.ndarray:
        return np.insert(np.asarray(values, float), gaps, blank)

    drawing = Figure(figsize=(10, 5.6), layout="constrained")
    staffing, service = drawing.subplots(2, sharex=True, height_ratios=[3, 1])
    layers, below = _layers(result.staffed, queue_of(day), begins[0], ends[-1]), np.zeros(len(hours) - 1)
    for place, layer in enumerate(layers):
        shifts, people = [each.shift for each in layer], np.array([each.people for each in layer])
        above = below + with_gaps(people @ cover(shifts, begins, ends), 0)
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
    service.set_title(f"Answered within {result.plan.answer_within:g} s", loc="left", fontsize=11)
    service.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    service.xaxis.set_major_locator(ticker.MultipleLocator(1 if np.ptp(hours) <= 12 else 2))
    service.xaxis.set_major_formatter(lambda hour, _: clock(3600 * hour))
    service.set_xlim(hours[0], hours[-1])
    for panel in staffing, service:
        panel.spines[["top", "right"]].set_visible(False)
    return drawing
