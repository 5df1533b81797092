"""`bdq plan`: a file's staffing under the time-varying model."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bdq.cli import cautions, files, show
from bdq.cli import options as flags
from bdq.cli.values import factor, one
from bdq_kernels._common.targets import measure_of

if TYPE_CHECKING:
    from bdq.planning.plan import Plan

MOST_PRINTED = 500  # rows, if they also go to a file


def plan(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Calls by interval: CSV, TSV, xlsx or Parquet.")],
    output: Annotated[Path | None, typer.Option("-o", "--output", help="A .csv, .xlsx or .parquet file.")] = None,
    report: Annotated[Path | None, typer.Option(help="A web page to write, with the plots.")] = None,
    min_service_level: flags.ServiceLevel = None,
    answer_within: flags.AnswerWithin = None,
    aht: flags.Aht = None,
    patience: flags.Patience = None,
    waiting_room: flags.WaitingRoom = None,
    max_wait_probability: flags.MaxWaitProbability = None,
    max_blocking_probability: flags.MaxBlocking = None,
    max_abandon_probability: flags.MaxAbandon = None,
    max_mean_wait: flags.MaxMeanWait = None,
    max_occupancy: flags.MaxOccupancy = None,
    demand_cv: flags.DemandCv = None,
    confidence: flags.Confidence = None,
    concurrency: flags.Concurrency = None,
    slowdown: flags.Slowdown = None,
    shrinkage: flags.Shrinkage = None,
    min_agents: flags.MinAgents = 0,
    shift_end: flags.ShiftEnd = "preemptive",
    queue: Annotated[str | None, typer.Option(metavar="NAME", help="Plan only this queue.")] = None,
    gaps: flags.Gaps = "auto",
    judge: Annotated[bool, typer.Option("--judge", help="Judge the schedule in FILE's agents column.")] = False,
    agents_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Judge the schedule in this column.")
    ] = None,
    agents: Annotated[Path | None, typer.Option(metavar="FILE", help="Judge the schedule in this file.")] = None,
    now: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Re-plan from 12:00 or 2027-01-04T12:00.")
    ] = None,
    in_system: Annotated[int | None, typer.Option(metavar="COUNT", help="Calls waiting or being served then.")] = None,
    volume_change: Annotated[str, typer.Option(metavar="PERCENT", help="Such as +10% or -5%.")] = "0%",
    aht_change: Annotated[str, typer.Option(metavar="PERCENT", help="Likewise, of handle times.")] = "0%",
    interval: flags.Interval = None,
    sheet: files.Sheet = None,
    time_column: files.TimeColumn = None,
    date_column: files.DateColumn = None,
    calls_column: files.CallsColumn = None,
    aht_column: files.AhtColumn = None,
    queue_column: files.QueueColumn = None,
    patience_column: files.PatienceColumn = None,
    shrinkage_column: files.ShrinkageColumn = None,
    aht_unit: files.AhtUnit = None,
    date_order: files.DateOrder = None,
    decimal: files.Decimal = None,
    separator: files.Separator = None,
    encoding: files.Encoding = None,
    timezone: files.Timezone = None,
    repeats: files.Repeats = None,
) -> None:
    """Staff every interval of FILE, counting the queue that each hands to the next.

    Example: bdq plan calls.csv --service-level 80% --answer-within 20 -o plan.csv --report plan.html
    """
    given = dict(context.params)
    values = flags.parse_flags(given, one)
    flags.need_target(values, "--max-mean-wait 15")
    values["volume_factor"] = one("--volume-change", volume_change, factor)
    values["aht_factor"] = one("--aht-change", aht_change, factor)

    from bdq.cli import plan_table
    from bdq.io.intervals.read import read_intervals
    from bdq.io.write import refuse_overwriting, table_writer, whole_file
    from bdq.planning.cut_off import without_advice
    from bdq.planning.plan import prepare, solved

    refuse_overwriting([output, report], [file, agents])
    schedule = None
    if agents is not None:
        hints = {name: given[name] for name in ("agents_column", "timezone")}
        schedule = files.read_beside(
            lambda **forms: read_intervals(agents, columns=("agents",), **hints, **forms), given
        )
        given["agents_column"] = None
    source = files.read(file, given, values, *(["agents"] if judge and agents is None else []))
    show.notes(source.notes)
    with contextlib.ExitStack() as stack:
        write = output and stack.enter_context(table_writer(output))
        page = report and stack.enter_context(whole_file(report))
        values |= {"shift_end": shift_end, "queue": queue, "gaps": gaps, "now": now, "in_system": in_system}
        result = solved(prepare(source, agents=schedule, min_agents=min_agents, **values), progress=None)
        if write:
            write(result.table)
        if page:
            from bdq.cli.report import report as make_report

            html = make_report(result, f"Staffing plan for {file.name}", target_sentence(result), cautions.pending())
            page.write(html.encode(errors="replace"))
    show.notes(without_advice(result.notes[len(source.notes) :]))
    if output is None or result.table.height <= MOST_PRINTED:
        print("\n".join(plan_table.lines(result.table)))
    print()
    show.notes([target_sentence(result), *result.headline, *(f"Wrote {path}" for path in (output, report) if path)])


def target_sentence(result: Plan, where: str = "in every interval") -> str:
    parts = [
        f"{show.cell(name, limit)} answered within {show.cell('answer_within', result.answer_within)}"
        if name == "min_service_level"
        else f"{measure_of(name).replace('_', ' ')} at most {show.cell(name, limit)}"
        for name, limit in result.targets.items()
    ]
    return f"Target {where}: {', '.join(parts)}."
