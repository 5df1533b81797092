"""`bdq fit`: a plan's inputs, from what really happened."""

from __future__ import annotations

import contextlib
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bdq.cli import cautions, files, show
from bdq.cli.values import duration, one

if TYPE_CHECKING:
    from bdq.fitting.record import Fit

_LABELS = {  # with the form of the value
    "service_time": ("Handle time", "{:,.2f} s"),
    "scv": ("Its scv", "{:.3f}"),
    "patience": ("Mean patience", "{:,.2f} s"),
    "demand_cv": ("Demand cv", "{:.1%}"),
    "availability": ("Availability", "{:.1%}"),
}


def _column(text: str) -> Any:
    return typer.Option(metavar="COLUMN", help=text, show_default=False)


def fit(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A row for each call, or weeks of calls by interval.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="The interval file: .csv, .xlsx or .parquet.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="A web page to write, with the plots.")] = None,
    interval: Annotated[str, typer.Option(metavar="DURATION", help="Length of an interval.")] = "30m",
    answer_within: Annotated[str, typer.Option(metavar="DURATION", help="The threshold of the service level.")] = "20",
    queue: Annotated[str | None, typer.Option(metavar="NAME", help="Fit only this queue.")] = None,
    time_column: Annotated[
        str | None, _column("When each call arrived, or each interval starts. A name or a number.")
    ] = None,
    date_column: files.DateColumn = None,
    answer_column: Annotated[str | None, _column("When the call was answered.")] = None,
    end_column: Annotated[str | None, _column("When it ended.")] = None,
    wait_column: Annotated[str | None, _column("How long it waited; A+B adds two columns.")] = None,
    talk_column: Annotated[str | None, _column("How long it was handled; A+B adds two columns.")] = None,
    outcome_column: Annotated[str | None, _column("Whether it was answered or hung up.")] = None,
    agent_column: Annotated[str | None, _column("Who took it, or none.")] = None,
    queue_column: files.QueueColumn = None,
    answered: Annotated[
        str | None, typer.Option(metavar="WORDS", help="The outcomes of answered calls, as A,B.")
    ] = None,
    abandoned: Annotated[str | None, typer.Option(metavar="WORDS", help="Those of callers who hung up.")] = None,
    calls_column: files.CallsColumn = None,
    aht_column: files.AhtColumn = None,
    forecast_column: Annotated[str | None, _column("The calls that were forecast for each interval, or none.")] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", "--aht-unit", metavar="UNIT", help="Of durations: s, min or ms.")
    ] = None,
    sheet: files.Sheet = None,
    date_order: files.DateOrder = None,
    decimal: files.Decimal = None,
    separator: files.Separator = None,
    encoding: files.Encoding = None,
) -> None:
    """Estimate the handle time, patience, availability and forecast error, and count the calls by interval.

    Example: bdq fit log.csv -o calls.csv --report fit.html
    """
    from bdq.fitting.fit import fit as make_fit
    from bdq.tables.write import refuse_overwriting, table_writer, whole_file

    given = {name: value for name, value in context.params.items() if name not in ("file", "output", "report")}
    given["interval"] = one("--interval", interval, duration)
    given["answer_within"] = one("--answer-within", answer_within, duration)
    refuse_overwriting([output, report], [file])

    with contextlib.ExitStack() as stack:
        write = output and stack.enter_context(table_writer(output))
        page = report and stack.enter_context(whole_file(report))
        result = make_fit(file, **given)
        command = _plan_command(result, output)
        if write:
            write(result.table)
        if page:
            from bdq.cli.fit_report import fit_report

            html = fit_report(result, f"Fit of {file.name}", _estimates(result), command, cautions.pending())
            page.write(html.encode(errors="replace"))

    show.notes(result.notes)
    print("", *(f"  {label:<16}{text}" for label, text in _estimates(result).items()), "", sep="\n")
    show.notes([*_comparison(result), *(f"Wrote {path}" for path in (output, report) if path)])
    print(
        "To plan with these"
        + ("" if output else ", write the intervals with -o calls.csv, and run")
        + f":\n  {command}"
    )


def _estimates(result: Fit) -> dict[str, str]:
    def shown(name: str, form: str) -> str:
        if getattr(result, name) is None:
            return "not known"
        return f"{form.format(getattr(result, name))}, with a standard error of {form.format(result.standard_errors[name])}"

    return {label: shown(name, form) for name, (label, form) in _LABELS.items()}


def _comparison(result: Fit) -> list[str]:
    table = result.comparison
    if table is None:
        return []

    def both(kind: str) -> str:
        level, lost = (table[f"{kind}_{name}"].dot(table["calls"]) for name in ("service_level", "abandon_probability"))
        calls = table["calls"].to_numpy().sum()
        return f"{(level or 0) / calls:.1%} and {(lost or 0) / calls:.1%}"

    return [
        f"With agents on duty, the service level at {result.answer_within:g} s and abandonment were {both('real')}. "
        f"The model gives {both('seen')} with the agents seen, and {both('fitted')} with the availability."
    ]


def _plan_command(result: Fit, output: Path | None) -> str:
    aht = "" if result.service_time is not None else "--aht SECONDS"
    target = f"--service-level 80% --answer-within {result.answer_within:g}"
    return " ".join(filter(None, ["bdq plan", shlex.quote(str(output or "calls.csv")), aht, result.flags, target]))
