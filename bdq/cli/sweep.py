"""`bdq sweep`: a file's rows, or --calls, times every axis."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from bdq.cli import cautions, files, show
from bdq.cli import options as flags
from bdq.cli.values import several

if TYPE_CHECKING:
    from bdq.sweep.grid import Grid
    from bdq.sweep.summary import Summary

EXAMPLE = Path(__file__).parent.parent / "examples" / "forecast.csv"
EXAMPLE_AXES = {
    "aht": "120:360:10",
    "patience": "inf,60,120,300",
    "min_service_level": "70%:95%:5%",
    "answer_within": "10,20,60",
    "shrinkage": "25%,35%",
}
_SHORT = {"min_service_level": "target", "answer_within": "within", "abandon_probability": "abandon"}


def sweep(
    context: typer.Context,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Calls by interval.")] = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="PATH", help="A .parquet, .csv or .xlsx file, or DIR/ for parts."),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish the folder of an interrupted run.")] = False,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, or on: local.")
    ] = None,
    transient: Annotated[
        bool, typer.Option("--transient", help="Carry the queue through each of FILE's days.")
    ] = False,
    gaps: flags.Gaps = "auto",
    shift_end: flags.ShiftEnd = "preemptive",
    example: Annotated[
        bool, typer.Option("--example", help="Use a made-up week as FILE; without a target, its own axes too.")
    ] = False,
    calls: flags.Calls = None,
    erlangs: flags.Erlangs = None,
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
    demand_cv: flags.DemandCv = None,
    confidence: flags.Confidence = None,
    concurrency: flags.Concurrency = None,
    slowdown: flags.Slowdown = None,
    redial: flags.Redial = None,
    shrinkage: flags.Shrinkage = None,
    fractional: flags.Fractional = False,
    definition: flags.Definition = "offered",
    dtype: Annotated[str, typer.Option(metavar="NAME", help="float64 or float32.")] = "float64",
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
    """Staff every row of FILE, or --calls or --erlangs, under every combination of the other flags.

    Each number may be a list (inf,120,300) or a range that includes its end (120:300:20).

    Example: bdq sweep calls.csv --aht 120:300:20 --service-level 80%,90% --answer-within 20 -o out.parquet
    """
    given, started = dict(context.params), time.perf_counter()
    if (file is not None) + example + (calls is not None) + (erlangs is not None) != 1:
        raise ValueError("give one of FILE, --calls, --erlangs and --example")
    if example:
        file = EXAMPLE
        if servers is None and not flags.has_target({name: v for name, v in given.items() if v is not None}):
            given |= {name: axis for name, axis in EXAMPLE_AXES.items() if given[name] is None}
    values = flags.parse_flags(given, several)
    if "servers" not in values:
        flags.need_target(values, "--servers to judge")
        values["fractional"] = fractional
    elif flags.has_target(values) or "shrinkage" in values:
        raise ValueError("--servers judges a given staffing, so it takes no target and no --shrinkage")

    from bdq.io.write import refuse_overwriting
    from bdq.sweep.arguments import make_grid
    from bdq.sweep.run import How, to_disk, to_frame
    from bdq.sweep.summary import summarise

    refuse_overwriting([Path(output) if output else None], [file])
    rows = _rows(file, given, values)
    values["dtype"], model = dtype, None
    if transient:
        if (
            file is None
            or values.pop("fractional", False)
            or values.keys() & {"scv", "redial"}
            or definition != "offered"
        ):
            raise ValueError(
                "--transient needs FILE, and takes no --fractional, --scv, --redial or --service-level-definition"
            )
        model = "transient" if "servers" in values else "staff_transient"
        values = {"answer_within": 0.0} | values | {"shift_end": shift_end}
    else:
        values["service_level_definition"] = definition
        if "servers" in values and "scv" in values:
            flags.drop_unused_by_mgc(values)
    grid, how = make_grid(model, rows, values), How(dask=dask, resume=resume)
    cautions.print_pending()  # before what may be a long wait
    _report(grid, summarise(grid, [to_frame(grid, how).lazy()] if output is None else to_disk(grid, output, how)))
    where = "Add -o FILE to keep them." if output is None else f"The results are in {output}"
    print(f"\n{grid.size:,} scenarios in {time.perf_counter() - started:.1f} s. {where}")


def _rows(file: Path | None, given: dict[str, Any], values: dict[str, Any]) -> Any:
    rows = None
    if file is not None:
        rows, notes = files.read(file, given, values)
        if given["transient"]:
            from bdq.planning.stretches import numbered

            rows = numbered(rows, given["gaps"], notes)
        show.notes(notes)
    elif "erlangs" in values:
        if "interval" in values:
            raise ValueError("--interval does not go with --erlangs, which is a rate already")
        flags.need_handle_time(values)
        if "aht" not in values:
            print("With no --aht, waits are for a handle time of 1 s.")
            values["aht"] = 1.0
    elif "interval" not in values:
        print("Taking --calls to be in 30 minutes; --interval changes that.")
        values["interval"] = flags.DEFAULT_INTERVAL
    if "aht" not in values and (rows is None or "aht" not in rows.columns):
        raise ValueError("give the average handle time with --aht")
    return rows if rows is None else rows.drop("elapsed")


def _report(grid: Grid, summary: Summary) -> None:
    if grid.axes:
        print("Axes:", " × ".join(f"{length:,} {name}" for name, length in grid.axes.items()))
    if summary.partial:
        print("\nThe middle of every axis, then one axis changed at a time:")
    labels = {name: _SHORT.get(name, name.replace("_", " ")) for name in summary.table.columns}
    handle_time = cast("float | None", grid.columns["aht"].values.median())
    print("\n" + show.grid(summary.table.columns, summary.table.iter_rows(), labels, handle_time))
    for status, count in summary.statuses.items():
        print(f"Note: {count:,} scenarios are {show.explain(status)}.")
