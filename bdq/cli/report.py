"""A plan as one self-contained web page."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any, cast

import polars as pl

from bdq.cautions import WARNING
from bdq.cli import page
from bdq.cli.show import column
from bdq.planning.cut_off import CUT_OFF
from bdq.planning.inputs import ASSUMED
from bdq.planning.plan import Plan, agent_hours
from bdq.planning.stretches import queues
from bdq.plots import plan as draw_plan

MAX_QUEUES = 20  # that get pictures
MAX_ROWS = 40_000  # of intervals; a browser is slow with more
MOST_OPEN = 100  # intervals in a table that starts unfolded


def _picture(plan: Plan, **choice: Any) -> str:
    return page.picture(draw_plan(plan, **choice), "Demand, staffing, service level and the difference in staffing")


def _intervals(plan: Plan) -> str:
    """A service level is marked where its staffing misses a target."""
    ours = "Given" if plan.judged else "Recommended"
    headings = {
        "day": "Day",
        "start": "Start",
        "calls": "Calls",
        "aht": "Handle time",
        "patience": "Patience",
        "shrinkage": "Shrinkage",
        "stationary_servers": "Stationary servers",
        "stationary_service_level": "Stationary service level",
        "servers": f"{ours} servers",
        "scheduled": "Scheduled",
        "service_level": "Service level",
        "quiet_day_service_level": "On a quiet day",
        "usual_day_service_level": "On a usual day",
        "busy_day_service_level": "On a busy day",
        "abandon_probability": "Abandon",
        "blocking_probability": "Blocked",
        "mean_wait": "Mean wait",
        "occupancy": "Occupancy",
        "overtime": "Overtime",
        "cut_off": "Calls cut off",
    }
    names = [name for name in headings if name in plan.table.columns]
    names = [
        name
        for name in names
        if not name.endswith(("probability", "overtime", "cut_off")) or (plan.table[name] > 0).any()
    ]

    handle_time = cast("float | None", plan.table["aht"].median())
    texts = {name: column(name, plan.table[name].to_list(), handle_time) for name in names}

    def line(index: int, row: dict[str, Any]) -> str:
        missed = {f"{prefix}service_level" for prefix in ("", "stationary_") if not row[f"{prefix}meets_target"]}
        tags = {name: '<td class="miss">✗ ' if name in missed else "<td>" for name in names}
        return "<tr>" + "".join(f"{tags[name]}{escape(texts[name][index])}</td>" for name in names) + "</tr>"

    lines = (line(index, row) for index, row in enumerate(plan.table.iter_rows(named=True)))
    table = page.table((headings[name] for name in names), lines)
    state = " open" if plan.table.height <= MOST_OPEN else ""
    return f"<details{state}><summary>Each interval (✗ misses a target)</summary>{table}</details>"


def _days(plan: Plan) -> str:
    ours = "given" if plan.judged else "recommended"
    days = plan.table.group_by(pl.col("start").dt.date().alias("Day"), maintain_order=True).agg(
        pl.sum("calls").round().cast(pl.Int64).alias("Calls"),
        *(
            measure
            for prefix, name in (("stationary_", "stationary"), ("", ours))
            for measure in (
                agent_hours(plan.table, prefix).round(1).alias(f"Hours, {name}"),
                (~pl.col(f"{prefix}meets_target")).sum().alias(f"Misses, {name}"),
            )
        ),
    )
    rows = ("<tr>" + "".join(f"<td>{value}</td>" for value in row) + "</tr>" for row in days.iter_rows())
    busiest = days.sort("Calls")["Day"][-1]
    each = f"<h3>Each day</h3>{page.table(days.columns, rows)}"
    return f"<h3>The busiest day, {busiest}</h3>{_picture(plan, day=busiest)}{each}"


def report(plan: Plan, title: str, target: str, warnings: Sequence[str]) -> str:
    assumed = [note.removeprefix(ASSUMED) for note in plan.notes if note.startswith(ASSUMED)]
    read = [note for note in plan.notes if not note.startswith((ASSUMED, WARNING, CUT_OFF))]

    sections, room = [], MAX_ROWS
    for index, table in enumerate(queues(plan.table)):
        part = plan._replace(table=table, notes=[])
        if "queue" in table.columns:
            sections.append(f"<h2>{escape(table['queue'][0])}</h2>{page.bullets(part.headline)}")
        if index < MAX_QUEUES:
            sections.append(_picture(part))
            if table["start"].dtype != pl.Time and 1 < table["start"].dt.date().n_unique() < table.height:
                sections.append(_days(part))
        if room > 0:
            sections.append(_intervals(part._replace(table=table.head(room))))
        room -= table.height
    if room < 0:
        sections.append(
            f"<p>Only the first {MAX_ROWS:,} intervals are listed. <code>-o FILE</code> writes them all.</p>"
        )
    return page.whole(
        title,
        f"<p>{escape(target)} Stationary staffing treats each interval alone. Both service levels are what the staffing "
        "delivers when each interval hands its queue to the next.</p>",
        page.bullets(plan.headline, "headline"),
        page.warnings(warnings),
        "<h2>Assumptions</h2>" + page.bullets(line[0].upper() + line[1:] for line in assumed),
        *sections,
        "<h2>What was read</h2>" + page.bullets(read),
    )
