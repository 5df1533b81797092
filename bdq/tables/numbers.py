"""Columns of numbers and durations as people write them."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Iterable
from typing import NamedTuple

BLANKS = {"", "-", "--", "---", "–", "—", "−", "n/a", "na", "#n/a", "nan", "null", "none", "#div/0!"}
UNITS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0}
_NAMES = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "days": "fractions of a day"}
_WORDS = {
    "ms": 0.001,
    "s": 1,
    "sec": 1,
    "secs": 1,
    "seconds": 1,
    "m": 60,
    "min": 60,
    "mins": 60,
    "minutes": 60,
    "h": 3600,
}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d{1,3})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(?:(?:1899-12-3[01]|1900-01-0[01]|0 days)[ t])?(?:(\d+):)?(\d*):([0-5]\d(?:[.,]\d+)?)")


class Column(NamedTuple):
    name: str
    rows: list[int]
    cells: list[str]

    def error(self, i: int, problem: str) -> ValueError:
        return ValueError(f"row {self.rows[i]}: {self.cells[i][:40]!r} in the column {self.name!r} {problem}")


def _bare(text: str) -> str:
    return re.sub(r"(?<=\d)[ '’](?=\d{3})|^'|^=\"|\"$", "", text.casefold()).replace("−", "-")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(text)))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    proved = set()
    for text in map(_bare, {cell for cell in cells if "." in cell or "," in cell}):
        marks = re.findall(r"[.,]", text)
        if _NUMBER.fullmatch(text) and not _GROUPED.fullmatch(text):
            if len(set(marks)) == 2 or len(marks) == 1:
                proved.add(marks[-1])
            elif re.fullmatch(r"\d{1,3}([.,]\d{3})+", text):
                proved.add("," if marks[0] == "." else ".")
    return proved


class Style(NamedTuple):
    """What is known of the decimal mark, from the strongest evidence to the weakest."""

    given: str | None
    elsewhere: set[str]
    separator: str | None


def _decimal_mark(column: Column, texts: list[str], style: Style) -> str:
    own = decimal_marks(texts)
    if style.given or len(own) == 1:
        return style.given or own.pop()
    unclear = [
        i for i, text in enumerate(texts) if _GROUPED.fullmatch(text) or (own and decimal_marks([text]) == {","})
    ]
    if not unclear:
        return "."
    mark, other = (",", ".") if "," in texts[unclear[0]] else (".", ",")
    if not own:
        if style.separator is None and mark == ".":
            return "."
        if len(style.elsewhere) == 1:
            return next(iter(style.elsewhere))
        among_hundreds = any(text.isdigit() and len(text) == 3 for text in texts)
        if style.separator == "," and (mark == "," or not among_hundreds):
            return "."
        if (
            among_hundreds
            and style.separator != ","
            and all(texts[i].index(mark) == 1 for i in unclear if mark in texts[i])
        ):
            return other
    raise column.error(
        unclear[0], "could have a decimal or a thousands mark; say which with --decimal . or --decimal ,"
    )


def numbers(column: Column, style: Style) -> list[float]:
    """The column's values, with NaN for blanks and dashes."""
    texts = [cell if cell.isascii() and cell.isdigit() else _bare(cell) for cell in column.cells]
    mark = _decimal_mark(column, texts, style)
    group = "," if mark == "." else "."
    valid = re.compile(rf"\+?(?:\d*|\d{{1,3}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{mark}]\d*)?(?:e[+-]?\d+)?")
    values = []
    for i, text in enumerate(texts):
        if text in BLANKS:
            values.append(math.nan)
            continue
        if not (_NUMBER.fullmatch(text) and valid.fullmatch(text)):
            raise column.error(i, "is negative" if re.match(r"-[\d.,]", text) else "is not a number")
        values.append(float(text.replace(group, "").replace(mark, ".")))
        if math.isinf(values[-1]):
            raise column.error(i, "is too large")
    return values


def _spelled(text: str) -> float | None:
    """Seconds, if the cell shows its own unit."""
    if clock := _CLOCK.fullmatch(text):
        return sum(
            float((part or "0").replace(",", ".")) * scale
            for part, scale in zip(clock.groups(), (3600, 60, 1), strict=True)
        )
    if re.fullmatch(r"(?:\d+(?:[.,]\d+)? ?[a-z]+ ?)+", text):
        parts = re.findall(r"([\d.,]+) ?([a-z]+)", text)
        if all(unit in _WORDS for _, unit in parts):
            return sum(float(amount.replace(",", ".")) * _WORDS[unit] for amount, unit in parts)
    return None


def durations(
    column: Column, style: Style, unit: str | None, per: list[float] | None = None
) -> tuple[list[float], str]:
    """Seconds, each divided by `per` if that is given, and how they were written."""
    spelled = [_spelled(cell.casefold()) for cell in column.cells]
    bare = numbers(
        column._replace(cells=["" if s is not None else c for c, s in zip(column.cells, spelled, strict=True)]), style
    )
    shares = [1 / count if count > 0 else math.nan for count in per] if per else [1.0] * len(bare)
    clocks = [(i, s) for i, s in enumerate(spelled) if s]
    if unit == "m:ss":  # typed as minutes and seconds, and stored by a spreadsheet as hours and minutes
        spelled = [s / 60 if s and cell.count(":") == 2 else s for s, cell in zip(spelled, column.cells, strict=True)]
    elif (
        clocks and not unit and not per and all(s % 60 == 0 and s >= 3600 and ":" in column.cells[i] for i, s in clocks)
    ):
        raise column.error(
            clocks[0][0], "may be minutes and seconds stored as hours; say --aht-unit m:ss or --aht-unit h"
        )
    positive = [
        (value * share, i) for i, (value, share) in enumerate(zip(bare, shares, strict=True)) if value * share > 0
    ]
    if positive and unit not in UNITS:
        typical, i = statistics.median_low(positive)
        if not (typical < 0.05 or 20 <= typical <= 7200):
            guesses = "min or --aht-unit s" if typical < 20 else "ms or --aht-unit s"
            raise column.error(i, f"has no clear unit; say which with --aht-unit {guesses}")
        unit = "days" if typical < 0.05 else "s"
    scale = UNITS.get(unit or "s", 1)
    seconds = [
        round((b * scale if s is None else s) * share, 3) for s, b, share in zip(spelled, bare, shares, strict=True)
    ]
    return seconds, _NAMES[unit or "s"] if positive else "clock durations"
