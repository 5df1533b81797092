"""Two runs at once, damaged parts, clusters that cannot work, Ctrl-C and forks."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import bdq
from bdq.sweep import cluster, grid, run

AXES = {"servers": np.arange(1, 41), "load": np.linspace(0.5, 30, 25)}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
ARRIVALS = 1.0


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(grid, "CHUNK", 256)


def rows(folder):
    return pl.read_parquet(folder / "*.parquet")


@pytest.mark.parametrize("resume", [False, True])
def test_a_second_sweep_on_a_folder_is_refused(monkeypatch, tmp_path, resume):
    def interfering(folder, chunk, frame, write=run.write_part):
        with pytest.raises(ValueError, match="another sweep is writing"):
            bdq.sweep("erlang_b", **AXES, output=folder, resume=resume)
        write(folder, chunk, frame)

    monkeypatch.setattr(run, "write_part", interfering)
    assert rows(bdq.sweep("erlang_b", **AXES, output=tmp_path / "runs")).height == 1000


def test_a_killed_run_leaves_no_lock(tmp_path):
    script = f"""
import os, bdq
from bdq.sweep import run
run.write_part = lambda *_: os.kill(os.getpid(), 9)
bdq.sweep("erlang_b", servers=1, load=[1], backend="reference", output={str(tmp_path / "runs")!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode != 0
    runs = bdq.sweep("erlang_b", servers=1, load=[1], backend="reference", output=tmp_path / "runs", resume=True)
    assert rows(runs)["blocking_probability"].to_list() == [0.5]


def test_damage_anywhere_in_a_part_is_redone(tmp_path):
    runs = bdq.sweep("erlang_b", **AXES, output=tmp_path / "runs")
    whole, part = rows(runs), runs / "part-0000002.parquet"
    content = part.read_bytes()
    for place in range(0, len(content), len(content) // 40):
        part.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        bdq.sweep("erlang_b", **AXES, output=runs, resume=True)
        assert_frame_equal(rows(runs), whole, check_exact=True)


def test_a_damaged_part_with_no_checksum_is_redone(tmp_path):
    runs = shutil.copytree(Path(__file__).parents[1] / "data" / "format-1", tmp_path / "runs")
    part = runs / "part-0000000.parquet"
    content = part.read_bytes()
    part.write_bytes(content[:4] + b"\xff" * 200 + content[204:])
    bdq.sweep("erlang_b", rows={"site": ["north", "south"], "servers": [1, 2]}, load=[1, 2], output=runs, resume=True)
    assert rows(runs)["blocking_probability"].to_list() == pytest.approx([1 / 2, 2 / 3, 1 / 5, 2 / 5])


def test_a_folder_is_refused_once_a_global_of_its_rates_has_changed(monkeypatch, tmp_path):
    def sweep(**how):
        rates = {"birth": lambda n, rate: ARRIVALS, "death": lambda n, rate: rate * n, "parameters": {"rate": [1, 2]}}
        return bdq.sweep("birth_death", **rates, backend="reference", output=tmp_path / "runs", **how)

    sweep()
    sweep(resume=True)
    monkeypatch.setitem(globals(), "ARRIVALS", 5.0)
    with pytest.raises(ValueError, match="the values that birth uses"):
        sweep(resume=True)


def test_a_scheduler_with_no_workers_says_so(monkeypatch, capsys):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.2)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(ValueError, match="no workers"):
        bdq.sweep("erlang_b", **AXES, dask=empty.scheduler_address)
    assert "Waiting for a worker" in capsys.readouterr().err


def test_a_worker_with_another_version_is_refused():
    with LocalCluster(n_workers=1, **LOOPBACK) as one, Client(one, set_as_default=False) as client:
        client.run(lambda: setattr(bdq, "__version__", "0.0.1"))
        with pytest.raises(ValueError, match=r"worker has bdq 0\.0\.1"):
            bdq.sweep("erlang_b", **AXES, dask=client)


@pytest.mark.slow
def test_ctrl_c_on_a_local_cluster_prints_nothing(tmp_path):
    line = "sweep --calls 1:9000:1 --aht 1:1000:1 --service-level 80% --answer-within 20 --dask local -o runs/"
    how = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-m", "bdq", *line.split()], **how) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/*.parquet")):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 130)


def test_a_forked_worker_gets_an_error_that_names_the_remedy():
    script = """
import multiprocessing, bdq
bdq.erlang_b(1, 1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(bdq.erlang_b, (1, 1), {"backend": "reference"}).get(60) == 0.5
    pool.apply_async(bdq.erlang_b, (1, 1)).get(60)
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert error.startswith("RuntimeError")
    assert 'get_context("spawn")' in error
