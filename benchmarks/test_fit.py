"""`bdq fit` on a made-up log of five million calls, in a new process with nothing compiled."""

import os
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

CALLS = 5_000_000


def made_up_log(form):
    rng = np.random.default_rng(0)
    start = np.datetime64("2027-01-01", "ms") + np.sort(rng.integers(0, 365 * 86400, CALLS)).astype("m8[s]")
    offered, patience = rng.exponential(30, CALLS), rng.exponential(200, CALLS)
    log = pl.DataFrame({"id": np.arange(CALLS), "arrival": start, "answered": offered < patience})
    log = log.with_columns(
        wait=np.ceil(np.minimum(offered, patience)).astype(int),
        talk=pl.when("answered").then(pl.Series(rng.exponential(240, CALLS).round().astype(int))),
        agent=pl.when("answered").then(pl.format("agent {}", pl.Series(rng.integers(0, 48, CALLS)))),
        outcome=pl.when("answered").then(pl.lit("answered")).otherwise(pl.lit("abandoned")),
    )
    if form == "times":
        leaves = pl.col("arrival") + pl.duration(seconds="wait")
        ended = leaves + pl.duration(seconds=pl.col("talk").fill_null(0))
        log = log.with_columns(answered_at=pl.when("answered").then(leaves), ended_at=ended).drop("wait", "talk")
    return log.drop("answered")


@pytest.mark.parametrize("form", ["durations", "times"])
def test_five_million_calls(note, tmp_path, form):
    made_up_log(form).write_csv(tmp_path / "log.csv", datetime_format="%F %T")
    script = (
        "import sys, bdq.cli; bdq.cli.main(sys.argv[1:]); print(*(x for x in open('/proc/self/status') if 'HWM' in x))"
    )
    started = time.perf_counter()
    out = subprocess.check_output(
        [sys.executable, "-c", script, "fit", "log.csv", "-o", "calls.csv"],
        cwd=tmp_path,
        env=os.environ | {"BDQ_CACHE": "off"},
        text=True,
    )
    seconds, peak, size = (
        time.perf_counter() - started,
        int(out.split()[-2]) / 1e3,
        (tmp_path / "log.csv").stat().st_size,
    )
    note(f"five million calls as {form}, {size / 1e6:.0f} MB: {seconds:.1f} s and {peak:.0f} MB")
    assert pl.read_csv(tmp_path / "calls.csv")["calls"].sum() == CALLS
    assert peak < 2000
