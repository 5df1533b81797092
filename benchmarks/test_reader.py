"""Reading a year of quarter-hours for 50 queues. Each read has a process of its own, so that its memory can be told."""

import datetime as dt
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

# The peak is taken from /proc, as getrusage would count the parent's memory too.
SCRIPT = """
import pathlib, re, sys, time
import polars as pl
import bdq

source = pl.read_ipc(sys.argv[1]) if sys.argv[1].endswith(".arrow") else sys.argv[1]
wall, cpu = time.perf_counter(), time.process_time()
table = bdq.read_intervals(source).table
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(table.height, table["calls"].sum(), wall, cpu, int(peak) * 1024)
"""


@pytest.fixture(scope="module")
def year():
    starts = pl.datetime_range(dt.datetime(2027, 1, 1), dt.datetime(2028, 1, 1), "15m", closed="left", eager=True)
    queues = pl.DataFrame({"queue": [f"Queue {number}" for number in range(50)]})
    frame = queues.join(pl.DataFrame({"start": starts}), how="cross")
    random = np.random.default_rng(0)
    return frame.with_columns(calls=random.poisson(40, frame.height), aht=random.integers(120, 400, frame.height))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", ["CSV", "Parquet", "frame"])
def test_a_year_of_fifty_queues(year, tmp_path, note, kind):
    path = tmp_path / ("year.arrow" if kind == "frame" else "year")
    if kind == "CSV":
        year.write_csv(path, datetime_format="%Y-%m-%d %H:%M")
    elif kind == "Parquet":
        year.write_parquet(path)
    else:
        year.write_ipc(path)

    output = subprocess.run([sys.executable, "-c", SCRIPT, path], capture_output=True, text=True, check=True).stdout
    rows, calls, wall, cpu, peak = map(float, output.split())
    assert (rows, calls) == (year.height, year["calls"].sum())

    size = path.stat().st_size / 1e6
    note(f"read {kind}, {size:.0f} MB: {wall:.1f} s ({cpu:.1f} s of CPU), {peak / 1e9:.2f} GB; limits 15 s and 1.5 GB")
