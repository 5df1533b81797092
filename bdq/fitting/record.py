"""What `bdq.fit` returns."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from bdq.cautions import WARNING

ESTIMATES = ("service_time", "scv", "patience", "demand_cv", "availability")


class Fit(NamedTuple):
    """Times are in seconds. What the file cannot tell is None, and `notes` says why. docs/fitting.md has the methods."""

    table: pl.DataFrame  # by interval, as `plan` and `sweep` read it
    service_time: float | None
    scv: float | None
    patience: float | None
    demand_cv: float | None
    availability: float | None
    standard_errors: dict[str, float]
    notes: list[str]
    answer_within: float
    survival: pl.DataFrame | None  # Kaplan–Meier's
    comparison: pl.DataFrame | None  # each interval's real measures, and the model's with the agents seen and fitted
    days: pl.DataFrame | None  # the calls beside their forecast

    @property
    def warnings(self) -> list[str]:
        """The notes that say what could make the estimates wrong."""
        return [note for note in self.notes if note.startswith(WARNING)]

    @property
    def flags(self) -> str:
        """For `bdq plan`. Several queues keep their own handle times, which are in the table."""
        flags = []
        if self.service_time is not None and "queue" not in self.table.columns:
            flags.append(f"--aht {self.service_time:.1f}")
        if self.patience is not None:
            flags.append(f"--patience {self.patience:.1f}")
        if self.demand_cv:
            flags.append(f"--demand-cv {self.demand_cv:.3f}")
        if self.availability is not None and self.availability < 1:
            flags.append(f"--shrinkage {1 - self.availability:.3f}")
        return " ".join(flags)

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            value, error = getattr(self, name), self.standard_errors.get(name)
            return "None" if value is None else f"{value:.4g}" if error is None else f"{value:.4g} ± {error:.2g}"

        rows = "".join(f"    {name}={shown(name)},\n" for name in ESTIMATES)
        return f"Fit(\n    table=<{self.table.height:,} intervals>,\n{rows})"
