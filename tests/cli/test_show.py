import datetime

import pytest

from bdq.cli.show import column


@pytest.mark.parametrize(
    ("name", "values", "handle_time", "texts"),
    [
        ("mean_wait", [0.003, 0.34, 12.26, None], None, ["0 s", "0.3 s", "12.3 s", "-"]),
        ("mean_wait", [0.003, 0.34], 180, ["0 s", "0.3 s"]),
        ("mean_wait", [1e-12, 0.003, 0.34, float("inf")], 0.045, ["0 ms", "3 ms", "340 ms", "inf"]),
        ("mean_wait", [360, 90_000], 400_000, ["0.1 h", "25 h"]),
        ("patience", [0, 60, 7200], None, ["0 s", "60 s", "7,200 s"]),
        ("aht", [0.01, 1_209_600], None, ["10 ms", "14 days"]),
        ("min_service_level", [0.8, 0.99999985], None, ["80%", "99.999985%"]),
        ("start", [datetime.time(0, 0), datetime.time(0, 30)], None, ["00:00", "00:30"]),
        ("start", [datetime.time(9, 0), datetime.time(9, 0, 1)], None, ["09:00:00", "09:00:01"]),
    ],
)
def test_a_column_is_written_in_the_unit_that_fits_it(name, values, handle_time, texts):
    assert column(name, values, handle_time) == texts
