"""What the user has said about a table, in place of the reader's guesses."""

from __future__ import annotations

from typing import NamedTuple


class Hints(NamedTuple):
    """Each is the keyword of `read_intervals` that has its name, except `wanted`, which is `columns`."""

    wanted: tuple[str, ...]
    time_column: str | None
    date_column: str | None
    calls_column: str | None
    aht_column: str | None
    queue_column: str | None
    agents_column: str | None
    patience_column: str | None
    shrinkage_column: str | None
    aht_unit: str | None
    date_order: str | None
    decimal: str | None
    timezone: str | None
    repeats: str | None
    interval: float | None

    @property
    def measure_flags(self) -> dict[str, str]:
        """The flags that name columns of something other than time, with their values."""
        flags = {
            "--calls-column": self.calls_column,
            "--aht-column": self.aht_column,
            "--queue-column": self.queue_column,
            "--agents-column": self.agents_column,
            "--patience-column": self.patience_column,
            "--shrinkage-column": self.shrinkage_column,
        }
        return {flag: names for flag, names in flags.items() if names and names != "none"}

    @property
    def column_names(self) -> set[str]:
        flagged = filter(None, [self.time_column, self.date_column, *self.measure_flags.values()])
        return {name.strip() for names in flagged for name in (names, *names.split("+"))}
