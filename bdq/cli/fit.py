"""`bdq fit`: a plan's inputs, from what really happened."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from bdq.cli import cautions, files
from bdq.cli.fit_text import print_fit
from bdq.cli.values import duration, one


def _column(text: str) -> Any:
    return typer.Option(metavar="COLUMN", help=text, show_default=False)


def fit(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A log of calls, or weeks of calls by interval.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="The interval file: .csv, .xlsx or .parquet.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="A web page to write, with the plots.")] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Length of an interval. Default: 30m.")
    ] = None,
    answer_within: Annotated[str, typer.Option(metavar="DURATION", help="The threshold of the service level.")] = "20",
    queue: Annotated[str | None, typer.Option(metavar="NAME", help="Fit only this queue.")] = None,
    time_column: Annotated[
        str | None, _column("When each call arrived, or each interval starts. A name or a number.")
    ] = None,
    date_column: files.DateColumn = None,
    answer_column: Annotated[str | None, _column("When the call was answered.")] = None,
    end_column: Annotated[str | None, _column("When it ended.")] = None,
    wait_column: Annotated[str | None, _column("How long it waited; A+B adds two columns.")] = None,
    talk_column: Annotated[
        str | None, _column("How long it was handled; A+B adds two columns, and A-B subtracts.")
    ] = None,
    outcome_column: Annotated[
        str | None, _column("Whether it was answered or hung up, or the event in each row.")
    ] = None,
    agent_column: Annotated[str | None, _column("Who took it, or none.")] = None,
    queue_column: files.QueueColumn = None,
    id_column: Annotated[str | None, _column("The id that the rows of one call share, or none.")] = None,
    direction_column: Annotated[str | None, _column("Whether it was inbound or outbound, or none.")] = None,
    answered: Annotated[
        str | None, typer.Option(metavar="WORDS", help="The outcomes of answered calls, as A,B.")
    ] = None,
    abandoned: Annotated[str | None, typer.Option(metavar="WORDS", help="Those of callers who hung up.")] = None,
    inbound: Annotated[
        str | None, typer.Option(metavar="WORDS", help="The directions of the calls that count.")
    ] = None,
    calls_column: files.CallsColumn = None,
    aht_column: files.AhtColumn = None,
    forecast_column: Annotated[str | None, _column("The calls that were forecast for each interval, or none.")] = None,
    patience_column: files.PatienceColumn = None,
    shrinkage_column: files.ShrinkageColumn = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", "--aht-unit", metavar="UNIT", help="Of durations: ms, s, min, h, days or weeks."),
    ] = None,
    sheet: files.Sheet = None,
    date_order: files.DateOrder = None,
    decimal: files.Decimal = None,
    separator: files.Separator = None,
    encoding: files.Encoding = None,
    timezone: files.Timezone = None,
    repeats: files.Repeats = None,
) -> None:
    """Estimate the handle time, patience, availability and forecast error, and count the calls by interval.

    Example: bdq fit log.csv -o calls.csv --report fit.html
    """
    from bdq.fitting.fit import fit as make_fit
    from bdq.io.write import refuse_overwriting, table_writer, whole_file

    given = {
        name: value for name, value in context.params.items() if name not in ("file", "output", "report", "interval")
    }
    if interval is not None:
        given["interval"] = one("--interval", interval, duration)
    given["answer_within"] = one("--answer-within", answer_within, duration)
    refuse_overwriting([output, report], [file])

    with contextlib.ExitStack() as stack:
        write = output and stack.enter_context(table_writer(output))
        page = report and stack.enter_context(whole_file(report))
        result = make_fit(file, **given)
        if write:
            write(result.table)
        if page:
            from bdq.cli.fit_report import fit_report

            html = fit_report(result, f"Fit of {file.name}", output, cautions.pending())
            page.write(html.encode(errors="replace"))

    print_fit(result, output, report)
