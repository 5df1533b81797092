"""Dates and times of day as people write them."""

from __future__ import annotations

import datetime as dt
import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

DAY = 86400
_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            *("jan ene janv", "feb fev fév", "mar mär mrz", "apr abr avr", "may mai", "jun juin"),
            *("jul juil", "aug ago aoû", "sep set", "oct okt out", "nov", "dec dic dez déc"),
        ],
        1,
    )
    for name in names.split()
}
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)(?:s|r|rs|day|sday|nesday|rsday|urday)?\b\.?"
_CLOCK = r"(\d{1,2})(?:[:h.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.? ?m\.?)?"
_DATE = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{4}|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,2}|(?:19|20)\d{6}"
    r"|\d{1,2}(?:st|nd|rd|th|\.)?[- /]?[^\W\d]{3,}\.?,?[- /]?(?:\d{4}|\d\d)|[^\W\d]{3,}\.? \d{1,2}(?:st|nd|rd|th)?,? \d{4}"
)
_STAMP = re.compile(rf"(?:({_WEEKDAY}),? ?)?({_DATE})?(?:(?:^|t|,? |(?<= )| at | - )(\d.*))?")
_TIME = re.compile(rf"{_CLOCK}(?: ?(?:-|–|to) ?{_CLOCK})?")
_ZONE = re.compile(r" ?(?:(?:utc|gmt) ?)?([+-])(\d\d):?(\d\d)?$| ?(?:z|utc|gmt)$")


class Stamp(NamedTuple):
    date: tuple[int, int, int] | None = None  # year, month, day; if `loose`, the last two may be the other way round
    loose: str = ""  # the date's separator, if its order is unknown
    clock: float | None = None  # seconds after midnight
    offset: int | None = None  # seconds ahead of UTC
    span: float | None = None  # if it was written as a range
    weekday: str | None = None


def _date(text: str) -> tuple[tuple[int, int, int], str] | None:
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if len(numbers) == 1:
        return (numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100), ""
    if numbers[0] > 31:
        return ((numbers[0], numbers[1], numbers[2]), "") if len(numbers) == 3 else None
    year = numbers[-1] + (0 if numbers[-1] > 99 else 2000 if numbers[-1] < 70 else 1900)
    if len(numbers) == 3:
        return (year, numbers[0], numbers[1]), re.findall(r"\D", text)[0]
    word = re.findall(r"[^\W\d]{3,}", text)[0]
    month = _MONTHS.get(word[:4]) or _MONTHS.get(word[:3])
    return ((year, month, numbers[0]), "") if month else None


def _seconds(hour: str, minute: str | None, second: str | None, half: str | None) -> float | None:
    if int(hour) > (12 if half else 24) or int(minute or 0) > 59:
        return None
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return round(3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", ".")))


@functools.lru_cache(maxsize=4096)
def _time(text: str, dated: bool) -> tuple[float, int | None, float | None] | None:
    offset = None
    # After a date, 09:00-05:00 is an offset unless it reads as a short range.
    zone = _ZONE.search(text)
    whole = _TIME.fullmatch(text)
    if zone and (dated or not whole):
        ends = whole and (_seconds(*whole.groups()[:4]), _seconds(*whole.groups()[4:]))
        if not (whole and ends and None not in ends and whole[3] is None and 0 < (ends[1] - ends[0]) % DAY <= 3600):  # type: ignore[operator]
            sign, hours, minutes = zone.groups()
            offset = (-1 if sign == "-" else 1) * (3600 * int(hours or 0) + 60 * int(minutes or 0))
            text = text[: zone.start()]
    if dated and re.fullmatch(r"\d{4}(\d\d)?", text):
        text = ":".join(re.findall(r"\d\d", text))
    match = _TIME.fullmatch(text)
    if not match or not (match[2] or match[4] or match[8] or dated) or ("." in text[:3] and not dated and not match[3]):
        return None
    start = _seconds(*match.groups()[:4])
    end = _seconds(*match.groups()[4:]) if match[5] else None
    if start is None or (match[5] and end is None):
        return None
    if end is None:
        return start, offset, None
    span = (end - start) % (DAY // 2 if match[8] and not match[4] else DAY)  # 11:30 - 12:00AM starts before midnight
    return (end - span) % DAY, offset, span + 60 * (span % 300 == 240)  # 09:00-09:29 lasts 30 minutes


@functools.lru_cache(maxsize=2**16)
def stamp(text: str) -> Stamp | None:
    """What a cell says of a date and time, or None if it is neither."""
    match = _STAMP.fullmatch(text.casefold()) if 0 < len(text) < 60 else None
    if not match:
        return None
    date, time = match[2] and _date(match[2]), match[3] and _time(match[3], bool(match[2]))
    if (match[2] and not date) or (match[3] and not time):
        return None
    if date and date[0] <= (1900, 1, 1) and time:  # a spreadsheet's time of day
        return Stamp(None, "", *time)
    weekday = match[1] and next(name for name in WEEKDAYS if name.startswith(match[1][:3]))
    return Stamp(*(date or (None, "")), *(time or (None, None, None)), weekday)  # type: ignore[call-arg]


def numeric_stamps(texts: list[str]) -> list[Stamp | None]:
    """A column of bare numbers under a time's header: hours, HHMM, a spreadsheet's serial days, or Unix seconds."""
    values = [float(text.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", text) else None for text in texts]
    known = [value for value in values if value is not None]
    whole, top = all(value % 1 == 0 for value in known), max(known, default=0)

    def convert(value: float) -> Stamp | None:
        if whole and top <= 24:
            return Stamp(clock=3600 * value) if min(known) == 0 or top < 24 else None
        if whole and top <= 2400:
            return Stamp(clock=3600 * (value // 100) + 60 * (value % 100)) if value % 100 < 60 and top >= 100 else None
        if top <= 1:
            return Stamp(clock=round(value * DAY / 10) * 10)
        if not (20_000 < value < 80_000 or 3e8 < value < 5e9):
            return None
        seconds = value if value > 3e8 else round((value - 25_569) * DAY / 10) * 10
        day = dt.date(1970, 1, 1) + dt.timedelta(days=seconds // DAY)
        return Stamp((day.year, day.month, day.day), clock=None if whole and value < 3e8 else seconds % DAY)

    return [None if value is None else convert(value) for value in values]


def day_first(dates: Iterable[tuple[int, Stamp]], order: str | None) -> bool | None:
    """Whether loose dates put the day first, or None if there are none. Each comes with its row."""
    loose = [(row, each.date, each.loose) for row, each in dates if each.loose and each.date]
    if not loose or order:
        return order == "dmy" if loose else None
    first, second = ([row for row, date, _ in loose if date[i] > 12] for i in (1, 2))
    if first and second:
        raise ValueError(f"row {first[0]} has the day first and row {second[0]} the month; make the dates agree")
    unclear = [(row, date) for row, date, mark in loose if date[1] != date[2] and mark != "."]
    if unclear and not (first or second):
        row, (year, a, b) = unclear[0]
        raise ValueError(
            f"row {row}: the date {a:02}/{b:02}/{year} could have the day or the month first; "
            "say which with --date-order dmy or --date-order mdy"
        )
    return not second
