"""A fit as one self-contained web page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape

from bdq import plots
from bdq.cautions import WARNING
from bdq.cli import page
from bdq.fitting.record import Fit


def fit_report(fit: Fit, title: str, estimates: Mapping[str, str], command: str, warnings: Sequence[str]) -> str:
    return page.whole(
        title,
        page.bullets((f"{label}: {text}." for label, text in estimates.items()), "headline"),
        f"<p>To plan with these: <code>{escape(command)}</code></p>",
        page.warnings(warnings),
        "<h2>The model beside what happened</h2>",
        page.picture(plots.fit(fit), "The calls, the service level, abandonment and patience, real and fitted"),
        "<h2>What was read</h2>",
        page.bullets(note for note in fit.notes if not note.startswith(WARNING)),
    )
