"""A plan as one self-contained web page."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

import polars as pl

from bdq.planning.plan import Plan
from bdq.planning.stretches import queues
from bdq.plots import plan as draw_plan

MAX_QUEUES = 20  # that get pictures

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: white; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
img { width: 100% } h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2rem } h3 { font-size: 1.05rem }
.headline { background: #eef4f9; padding: .75rem 1rem .75rem 2rem; border-radius: .4rem }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
td { white-space: nowrap } th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #d8dee5 }
"""


def _list(lines: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _picture(plan: Plan, **choice: Any) -> str:
    buffer = io.BytesIO()
    draw_plan(plan, **choice).savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="Demand, staffing, service level and agent-hours" src="{source}">'


def _days(plan: Plan) -> str:
    ours = "given" if plan.judged else "recommended"
    days = plan.table.group_by(pl.col("start").dt.date().alias("Day"), maintain_order=True).agg(
        pl.sum("calls").round().cast(pl.Int64).alias("Calls"),
        *(
            measure
            for prefix, name in (("stationary_", "stationary"), ("", ours))
            for measure in (
                ((pl.col(f"{prefix}scheduled") * pl.col("interval")).sum() / 3600).round(1).alias(f"Hours, {name}"),
                (~pl.col(f"{prefix}meets_target")).sum().alias(f"Misses, {name}"),
            )
        ),
    )
    head = "".join(f"<th>{name}</th>" for name in days.columns)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in days.iter_rows())
    busiest = days.sort("Calls")["Day"][-1]
    return (
        f"<h3>The busiest day, {busiest}</h3>{_picture(plan, day=busiest)}"
        f'<h3>Each day</h3><div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
    )


def report(plan: Plan, title: str, target: str) -> str:
    sections = []
    for index, table in enumerate(queues(plan.table)):
        part = plan._replace(table=table)
        if "queue" in table.columns:
            sections.append(f"<h2>{escape(table['queue'][0])}</h2>{_list(part.headline)}")
        if index < MAX_QUEUES:
            sections.append(_picture(part))
            if table["start"].dtype != pl.Time and table["start"].dt.date().n_unique() > 1:
                sections.append(_days(part))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<p>{escape(target)} Stationary staffing treats each interval alone. Both service levels are what the staffing delivers
when each interval hands its queue to the next.</p>
{_list(plan.headline, "headline")}
{"".join(sections)}
<h2>What was read and assumed</h2>{_list(plan.notes)}
</body></html>
"""
