"""A fit's estimates, and the command that follows from them, as text."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from bdq.cli import show

if TYPE_CHECKING:
    from bdq.fitting.record import Fit

_LABELS = {  # with the form of the value
    "service_time": ("Handle time", "{:,.2f} s"),
    "scv": ("Its scv", "{:.3f}"),
    "patience": ("Mean patience", "{:,.2f} s"),
    "demand_cv": ("Demand cv", "{:.1%}"),
    "availability": ("Availability", "{:.1%}"),
}


def estimates(result: Fit) -> dict[str, str]:
    def shown(name: str, form: str) -> str:
        if getattr(result, name) is None:
            return "not known"
        return f"{form.format(getattr(result, name))}, with a standard error of {form.format(result.standard_errors[name])}"

    return {label: shown(name, form) for name, (label, form) in _LABELS.items()}


def comparison(result: Fit) -> list[str]:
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


def plan_command(result: Fit, output: Path | None) -> str:
    aht = "" if result.service_time is not None else "--aht SECONDS"
    target = f"--service-level 80% --answer-within {result.answer_within:g}"
    return " ".join(filter(None, ["bdq plan", shlex.quote(str(output or "calls.csv")), aht, result.flags, target]))


def print_fit(result: Fit, output: Path | None, report: Path | None) -> None:
    show.notes(result.notes)
    print("", *(f"  {label:<16}{text}" for label, text in estimates(result).items()), "", sep="\n")
    show.notes([*comparison(result), *(f"Wrote {path}" for path in (output, report) if path)])
    first = "" if output else ", write the intervals with -o calls.csv, and run"
    print(f"To plan with these{first}:\n  {plan_command(result, output)}")
