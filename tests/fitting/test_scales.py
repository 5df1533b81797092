import numpy as np
import polars as pl
import pytest

import bdq
from tests.fitting.centre import MONDAY


def log_of(mean, gap):
    start = MONDAY + np.arange(24) * np.timedelta64(gap, "s")
    return pl.DataFrame({"arrival": start, "talk (s)": mean * np.tile([0.5, 1.5], 12), "outcome": "answered"})


@pytest.mark.parametrize(
    ("mean", "gap", "printed", "flags"),
    [
        (0.04827, 5, "48.27 ms", "--aht 48.27ms --service-level 80% --answer-within 5ms"),
        (269.83, 300, "269.83 s", "--aht 269.8 --service-level 80% --answer-within 20"),
        (395_712, 18_000, "109.92 h", "--aht 109.9h --service-level 80% --answer-within 10h"),
    ],
)
def test_times_are_printed_and_recommended_in_a_fitting_unit(command, tmp_path, mean, gap, printed, flags):
    log_of(mean, gap).write_csv(tmp_path / "log.csv")
    said = command("fit log.csv -o calls.csv")
    assert f"Handle time     {printed}, with" in said
    assert said.splitlines()[-1].strip() == f"bdq plan calls.csv {flags}"


def test_stays_that_outlast_the_night_have_a_table_with_no_closed_hours():
    assert bdq.fit(log_of(395_712, 18_000)).table.height == 23 * 10 + 1
    assert bdq.fit(log_of(300, 18_000)).table.height < 23 * 10
