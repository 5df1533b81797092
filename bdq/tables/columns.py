"""Finding the header of a table, and which column is which."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from bdq.tables.load import Row
from bdq.tables.numbers import BLANKS, Column, is_number
from bdq.tables.times import stamp

_FILLER = {
    "call",
    "calls",
    "contact",
    "contacts",
    "interactions",
    "of",
    "no",
    "num",
    "number",
    "count",
    "n",
    "per",
    "in",
}
_UNIT_WORDS = {
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds seg segundos sek sekunden secondes",
    "min": "m min mins minute minutes minutos minuten",
    "h": "hr hrs hours",
}
_UNIT_OF = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}

# Each role's names, as `key` reduces them, from the surest to the least sure. "" is a header such as "Calls".
CALLS = (
    "|total|offered|offer|totaloffered|volume|offeredvolume|incoming|incomingvolume|inbound|received|presented|arrivals"
    "|forecast|forecasted|forecastvolume|forecastedvolume|forecastoffered|actual|actualvolume|demand|nco|interval"
    "|recibidos|recibidas|ofrecidas|llamadas|llamadasrecibidas|anrufe|appels|chamadas",
    "queued|entered",
)
ANSWERED = ("acd|answered|answer|handled",)
ABANDONED = ("aban|abandoned|abandon|abandons|abn",)
HANDLE_TIME = (
    "(forecast(ed)?)?(aht|(avg|average|mean)?(handle|handling)(time|duration)?|(avg|average|mean)?servicetime)|tmo|dmt",
    "(avg|average|mean)?duration",
)
TOTAL_HANDLE_TIME = ("total(handle|handling)(time)?",)
TALK = ("(avg|average)?(acd|talk)time|(avg|average)talk|att",)
WRAP = ("(avg|average)?(acw|wrap|wrapup|afterwork)(time)?",)
HOLD = ("(avg|average)?holdtime|(avg|average)hold",)
AGENTS = (
    "(staffed|scheduled|planned|actual)?(agents?|staff)(staffed|scheduled)?|staffed|servers|agentes",
    "scheduled|fte|headcount",
)
QUEUE = ("(queue|skill|split|splitskill|skillgroup|team|lob|workgroup|campaign|cola)(name)?", "(queue|skill)id")
CHANNEL = ("channel(type)?|mediatype",)
TIME_WORDS = re.compile(r"time|date|interval|start|hour|period|slot|hora|fecha|zeit|datum|heure|day|from|^ts$")
END_WORDS = re.compile(r"\b(end|ending|stop|to|until)\b")


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name.replace("%", " percent "))
    return re.findall(
        r"[^\W_]+", "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)).casefold()
    )


def key(name: str) -> str | None:
    """A header less its filler and units, however it is cased and spaced."""
    kept = "".join(word for word in words(name) if word not in _FILLER | _UNIT_OF.keys() | {"mm", "ss", "hh", "h"})
    kept = re.sub(r"^calls?|calls$|contacts?|interactions|seconds$", "", kept)
    return kept if kept or re.search("call|contact|interaction", name.casefold()) else None


def unit_in(name: str) -> str | None:
    return next((_UNIT_OF[word] for word in words(name) if word in _UNIT_OF and ":" not in name), None)


class Table(NamedTuple):
    columns: list[Column]
    remark: str | None = None

    def named(self, name: str, flag: str) -> Column:
        for same in (lambda x: x, lambda x: "".join(words(x))):
            found = [column for column in self.columns if same(column.name) == same(name)]
            if len(found) == 1:
                return found[0]
        if name.isdigit() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise ValueError(f"{flag} {name!r} is not one column's name or number; the columns are {self.listed()}")

    def listed(self) -> str:
        return ", ".join(repr(column.name[:40]) for column in self.columns[:30])

    def find(self, role: tuple[str, ...], what: str, flag: str, *, numeric: bool = False) -> Column | None:
        for pattern in role:
            found = [
                column
                for column in self.columns
                if (name := key(column.name)) is not None
                and re.fullmatch(pattern, name)
                and not (name == "interval" and "call" not in column.name.casefold())
                and not (
                    name == "total" and key(re.sub("(?i)total", "", column.name)) is None and len(self.columns) > 2
                )
                and not (
                    numeric and any(column.cells) and not any(map(is_number, column.cells[:500])) and not _blank(column)
                )
            ]
            found = [column for column in found if not _blank(column)] or found[:1]
            if any(column.cells != found[0].cells for column in found[1:]):
                names = " or ".join(repr(column.name) for column in found)
                row = next(
                    r for r, *cells in zip(found[0].rows, *(c.cells for c in found), strict=True) if len(set(cells)) > 1
                )
                raise ValueError(
                    f"{what} could be the column {names}, which differ from row {row}; say which with {flag}"
                )
            if found:
                return found[0]
        return None


def _blank(column: Column) -> bool:
    return all(cell.casefold() in BLANKS for cell in column.cells)


def is_total(text: str) -> bool:
    return bool(
        re.match(
            r"(?i)\W*((grand|sub|day|daily|queue)[ -]?)?(totals?|totales|summe|gesamt\w*|sum|summary|average|avg)\b",
            text,
        )
        or re.search(r"(?i)\btotals?:?$", text)
    )


def _is_header(row: Row, wanted: list[str]) -> bool:
    cells = [cell for cell in row.cells if cell]
    if len(cells) < 2 or any(is_number(cell) or stamp(cell) for cell in cells):
        return False
    known = "|".join((*CALLS, *ANSWERED, *AGENTS))
    return any(cell in wanted or ((name := key(cell)) is not None and re.fullmatch(known, name)) for cell in cells)


def _grid(rows: list[Row]) -> Table | None:
    """Days by intervals, either way round, as one row for each cell."""
    for at, row in enumerate(rows[:30]):
        stamps = {i: each for i, cell in enumerate(row.cells) if (each := stamp(cell))}
        clocks = [i for i, each in stamps.items() if each.clock is not None and not each.date]
        days = [i for i, each in stamps.items() if each.weekday or (each.date and not each.clock)]
        across = max(clocks, days, key=len)
        if len(across) < 2 or across[0] == 0 or any(is_number(cell) and not stamp(cell) for cell in row.cells):
            continue
        below = [
            each
            for each in rows[at + 1 :]
            if any(each.cells[across[0] :]) and not any(map(is_total, each.cells[: across[0]]))
        ]
        if not below or any(stamp(cell) for cell in below[0].cells[across[0] :] if not is_number(cell)):
            continue
        for i, cell in enumerate(row.cells[across[0] :], across[0]):
            if cell and i not in across and not is_total(cell):
                raise ValueError(f"row {row.number}: {cell!r} heads a column of the grid, but is not a time or a day")
        labels = [row.cells[i] or f"column {i + 1}" for i in range(across[0])]
        long = [
            Row(each.number, [*each.cells[: across[0]], row.cells[i], each.cells[i] if i < len(each.cells) else ""])
            for each in below
            for i in across
        ]
        left_out = len(rows) - at - 1 - len(below)
        remark = "a grid of days by intervals" + f"; left out {left_out} total or empty rows" * bool(left_out)
        return _table([*labels, "time" if across is clocks else "day", "calls"], long, remark)
    return None


def _table(names: list[str], rows: list[Row], remark: str | None = None) -> Table:
    for row in rows:
        if any(row.cells[len(names) :]) and any(map(stamp, row.cells)):
            raise ValueError(f"row {row.number} has more cells than the header; quote its commas, or give --separator")
    numbers = [row.number for row in rows]
    columns = [
        Column(name or f"column {i + 1}", numbers, [row.cells[i] if i < len(row.cells) else "" for row in rows])
        for i, name in enumerate(names)
    ]
    return Table(columns, remark)


def find_table(rows: list[Row], wanted: list[str]) -> Table:
    """The columns under the header. `wanted` are names from flags, which mark the header as the usual names do."""
    at = next((i for i, row in enumerate(rows[:100]) if _is_header(row, wanted)), None)
    if at is None and (grid := _grid(rows)):
        return grid
    first = next(
        (
            i
            for i, row in enumerate(rows[:100])
            if any(map(stamp, row.cells)) and sum(map(bool, row.cells)) > 1 and any(map(is_number, row.cells))
        ),
        None,
    )
    if at is not None and first is not None and first > at + 1:  # a title can look like a header too
        at = max(i for i in range(at, first) if _is_header(rows[i], wanted))
    if at is None and first is None:
        raise ValueError("found no table with a time column and a calls column")
    if (
        at is None
        and first
        and len(rows[first - 1].cells) >= len(rows[first].cells)
        and sum(map(bool, rows[first - 1].cells)) > 1
    ):
        at = first - 1
    if at is None:
        cells = rows[first or 0].cells
        if len(cells) >= 6 and re.fullmatch(r"\d{8} \d\d?:\d\d", cells[1]):
            names = ["queue", "start", "", "calls", "talk time (s)", "wrap time (s)", *[""] * (len(cells) - 6)]
            return _table(names, rows[first:], "no header; read as a Calabrio forecast")
        return _table([""] * len(cells), rows[first:], "no header")
    header = rows[at].cells
    body = [row for row in rows[at + 1 :] if row.cells != header]
    notes = [f"header in row {rows[at].number}"] * bool(at) + ["the header repeats"] * (len(body) < len(rows) - at - 1)
    return _table(header, body, "; ".join(notes) or None)
