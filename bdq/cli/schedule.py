"""`bdq schedule`: the cheapest shifts for a file."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bdq.cautions import already_cautioned
from bdq.cli import cautions, files, show
from bdq.cli import options as flags
from bdq.cli.plan import MOST_PRINTED, target_sentence
from bdq.cli.values import duration, factor, one
from bdq.models.idle_targets import IDLE_TARGET
from bdq.models.inputs import choice

if TYPE_CHECKING:
    from bdq.io.intervals.read import Intervals
    from bdq.io.shifts.kinds import Staffed
    from bdq.planning.schedule import Scheduled
    from bdq.planning.shift_problems import Rules


def _option(metavar: str, text: str, *spelling: str) -> Any:
    return typer.Option(*spelling, metavar=metavar, help=text, show_default=False)


def schedule(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Calls by interval: CSV, TSV, xlsx or Parquet.")],
    output: Annotated[
        Path | None, _option("FILE", "Write the intervals, which plan --agents reads.", "-o", "--output")
    ] = None,
    roster: Annotated[Path | None, _option("FILE", "Write the people on each shift.")] = None,
    report: Annotated[Path | None, _option("FILE", "A web page to write, with the plots.")] = None,
    shifts: Annotated[
        Path | None, _option("FILE", "A table of shifts: name, start, end, and any break, cost, max or days.")
    ] = None,
    shift_length: Annotated[str | None, _option("LENGTHS", "In place of a table: such as 8h, or 8h,4h.")] = None,
    starts: Annotated[str | None, _option("TIMES", "Such as 07:00-10:00,14:00. Default: any step.")] = None,
    breaks: Annotated[str | None, _option("LENGTHS", "Unpaid, such as 30m.", "--break")] = None,
    break_window: Annotated[
        str | None, _option("RANGES", "After the start, such as 3h-5h. Default: the middle half of shifts over 5h.")
    ] = None,
    step: Annotated[str | None, _option("DURATION", "Between starts. Default: the interval, and at least 15m.")] = None,
    cost: Annotated[
        str | None, _option("NUMBERS", "Of a person on each length of shift. Default: the paid hours.")
    ] = None,
    max_count: Annotated[str | None, _option("NUMBERS", "The most people in a day on each length of shift.")] = None,
    headcount: Annotated[
        int | None, typer.Option(metavar="COUNT", min=1, help="The most people in a day, for each queue.")
    ] = None,
    min_agents: flags.MinAgents = 0,
    cyclic: Annotated[
        bool, typer.Option("--cyclic", help="FILE is a day or a week that repeats: shifts and the queue wrap round.")
    ] = False,
    target_over: Annotated[
        str, typer.Option(metavar="SPAN", help="Hold the targets in each interval, or over each day.")
    ] = "interval",
    time_limit: Annotated[str, typer.Option(metavar="DURATION", help="For each stretch of opening hours.")] = "60",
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
    shift_end: flags.ShiftEnd = "preemptive",
    queue: Annotated[str | None, _option("NAME", "Schedule only this queue.")] = None,
    gaps: flags.Gaps = "auto",
    now: Annotated[
        str | None, _option("TIME", "Keep the shifts that have started by then, and choose the rest again.", "--from")
    ] = None,
    in_system: Annotated[int | None, _option("COUNT", "Calls waiting or being served then.")] = None,
    started: Annotated[
        Path | None, _option("FILE", "The --roster that is being worked. Default: FILE's own schedule.")
    ] = None,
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
    """Choose the cheapest shifts that meet the targets for FILE.

    Example: bdq schedule calls.csv --service-level 80% --answer-within 20 --shift-length 8h,4h -o agents.csv
    """
    given = dict(context.params)
    values = flags.parse_flags(given, one)
    flags.need_target(values, "--max-mean-wait 15")
    over_days = choice("--target-over", target_over, ("interval", "day")) == "day"
    if started is not None and now is None:
        raise ValueError("--started needs --from, the time by which its shifts have started")

    from bdq.cli import schedule_output
    from bdq.cli.shift_flags import kinds_of
    from bdq.io.shifts.rosters import roster_table
    from bdq.io.write import refuse_overwriting, table_writer, whole_file
    from bdq.planning.cut_off import without_advice
    from bdq.planning.shift_problems import Rules

    refuse_overwriting([output, roster, report], [file, shifts, started])
    source = files.read(file, given, values)
    between = max(source.table["interval"][0], 900) if step is None else one("--step", step, duration)
    if between < 60:
        raise ValueError("--step must be a minute or more, as in 30m")
    most = math.inf if headcount is None else headcount
    rules = Rules(kinds_of(given, between), between, most, over_days, one("--time-limit", time_limit, duration), cyclic)
    show.notes(source.notes)

    with contextlib.ExitStack() as stack:
        write, write_roster = (path and stack.enter_context(table_writer(path)) for path in (output, roster))
        page = report and stack.enter_context(whole_file(report))
        values |= {"shift_end": shift_end, "queue": queue, "gaps": gaps, "min_agents": min_agents}
        result = _solve(source, rules, values, given)
        people = roster_table(result.staffed, result.plan.table)
        target = target_sentence(result.plan, "over each day" if over_days else "in every interval")
        if write:
            write(schedule_output.intervals(result, source.table["interval"][0]))
        if write_roster:
            write_roster(people)
        if page:
            html = schedule_output.report(result, people, f"Shifts for {file.name}", target, cautions.pending())
            page.write(html.encode(errors="replace"))

    show.notes(without_advice(result.plan.notes[len(source.notes) :]))
    if output is None or result.plan.table.height <= MOST_PRINTED:
        print("\n".join(schedule_output.lines(result)))
    if roster is None or people.height <= MOST_PRINTED:
        print("\n" + schedule_output.roster_text(people))
    print()
    show.notes([target, *schedule_output.headline(result)])
    show.notes(f"Wrote {path}" for path in (output, roster, report) if path)


def _solve(source: Intervals, rules: Rules, values: dict[str, Any], given: dict[str, Any]) -> Scheduled:
    from bdq.io.shifts.rosters import read_roster
    from bdq.io.shifts.tables import Forms
    from bdq.planning.plan import prepare
    from bdq.planning.schedule import Started, rest_of_the_day, schedule_file

    changes: dict[str, Any] = {
        f"{name}_factor": one(f"--{name}-change", given[f"{name}_change"], factor) for name in ("volume", "aht")
    }
    job = prepare(source, **values, **changes, now=given["now"], in_system=given["in_system"])
    if given["now"] is None:
        return schedule_file(job, rules)
    with already_cautioned(about=IDLE_TARGET):
        whole = prepare(source, **values)

    def read(today: int) -> list[Staffed]:
        return files.read_beside(lambda **forms: read_roster(given["started"], today, Forms(**forms)), given)

    return rest_of_the_day(job, whole, rules, given["started"] and Started(str(given["started"]), read))
