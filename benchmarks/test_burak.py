"""Prints Burak's Tables 1 to 8 beside ours, and draws his Figures 2 to 7 in build/burak.

His largest system takes a quarter of an hour, so it is left out unless BURAK=full is set.
"""

import os
from pathlib import Path

import pytest

from benchmarks import burak

LAST = None if os.environ.get("BURAK") == "full" else -1
EXPERIMENTS = burak.Experiments()


def test_table_1(note):
    lines = list(EXPERIMENTS.table_1(list(burak.TABLE_1)[:LAST]))
    note("\n".join(lines))
    assert len(lines) >= 5


@pytest.mark.parametrize("numbers", burak.TABLES)
def test_table(note, numbers):
    note("\n".join(EXPERIMENTS.table(numbers, burak.SIZES[:LAST])))
    for (size, load, method, tol, _), (result, _) in list(EXPERIMENTS.runs.items()):
        if method in ("detection", "prediction"):
            exact = EXPERIMENTS.run(size, load, "auto", 1e-9)[0].mean_in_system
            assert abs(result.mean_in_system / exact - 1).max() <= max(tol, result.error_bound.max())


@pytest.mark.parametrize("number", burak.FIGURES)
def test_figure(number):
    path = Path(f"build/burak/figure{number}.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure = EXPERIMENTS.figure(number, (1000, 3000))
    figure.savefig(path)
    assert len(figure.axes[0].lines) == 5
