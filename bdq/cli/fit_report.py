"""A fit as one self-contained web page."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path

from bdq import plots
from bdq.cautions import WARNING
from bdq.cli import page
from bdq.cli.fit_text import estimates, plan_command
from bdq.fitting.record import Fit


def fit_report(fit: Fit, title: str, output: Path | None, warnings: Sequence[str]) -> str:
    return page.whole(
        title,
        page.bullets((f"{label}: {text}." for label, text in estimates(fit).items()), "headline"),
        f"<p>To plan with these: <code>{escape(plan_command(fit, output))}</code></p>",
        page.warnings(warnings),
        "<h2>The model beside what happened</h2>",
        page.picture(plots.fit(fit), "The calls, the service level, abandonment and patience, real and fitted"),
        "<h2>What was read</h2>",
        page.bullets(note for note in fit.notes if not note.startswith(WARNING)),
    )
