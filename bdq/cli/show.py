"""Printing numbers and tables for people."""

from __future__ import annotations

import math
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bdq.cautions import WARNING
from bdq.cli.options import FLAGS
from bdq.cli.values import duration, fraction, share
from bdq_kernels._common.records import Status


def cell(name: str, value: Any) -> str:
    """A value in the form that suits its column's name."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, int | float):
        text = (
            value.strftime("%Y-%m-%d %H:%M" if hasattr(value, "year") else "%H:%M") if hasattr(value, "hour") else value
        )
        return "".join(c if c.isprintable() else " " for c in str(text))
    if math.isinf(value):
        return "inf"
    parser = FLAGS[name].parser if name in FLAGS else None
    if parser in (share, fraction):
        return f"{100 * value:.6g}%"
    if name.endswith(("probability", "service_level", "occupancy")):
        return f"{100 * value:.2g}%" if 0 < value < 0.001 else f"{value:.1%}"
    if parser is duration or "mean_wait" in name:
        return f"{value:,.1f}".removesuffix(".0") + " s"
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 1000 else f"{value:.5g}"


def grid(header: Sequence[str], rows: Iterable[Sequence[Any]], labels: Mapping[str, str] | None = None) -> str:
    """Aligned columns. No cell is ever cut short or wrapped, so the text can be piped."""
    lines = [[(labels or {}).get(name, name) for name in header]]
    lines += [[cell(name, value) for name, value in zip(header, row, strict=True)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(text.rjust(width) for text, width in zip(line, widths, strict=True)) for line in lines)


def _fitted(line: str) -> str:
    """Wrapped for a terminal, and whole for a pipe."""
    if not sys.stdout.isatty():
        return line
    return textwrap.fill(line, shutil.get_terminal_size().columns, subsequent_indent="  ", break_long_words=False)


def notes(lines: Iterable[str]) -> None:
    """Warnings are left out, as they reach standard error by themselves."""
    for line in lines:
        if not line.startswith(WARNING):
            print(_fitted(cell("note", line)), flush=True)


def explain(status: Status) -> str:
    return f"{status.name.lower().replace('_', ' ')}: {status.explanation}"
