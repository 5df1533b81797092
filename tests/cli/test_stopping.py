"""A command that is told to stop, or runs out of disk, while it writes."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and a limit on the size of files")

# The reference backend takes the place of JAX's, which would be slow to start.
SCRIPT = """
import os, resource, signal, sys, xlsxwriter.worksheet
from bdq.backends import on_reference
from bdq.cli import main
sys.modules["bdq.backends.on_jax"] = on_reference

def stop_after(owner, name, number):
    usual = getattr(owner, name)
    setattr(owner, name, lambda *arguments: (usual(*arguments), os.kill(os.getpid(), number))[0])

{setup}
sys.exit(main())
"""
SWEEP = "sweep --erlangs 1:9:0.02 --aht 60 --servers 10 -o"


def run(folder, setup, line, **how):
    """Also returns the names of the files that are left, temporary ones included."""
    script, environment = SCRIPT.format(setup=setup), os.environ | {"TMPDIR": str(folder)}
    how = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | how
    done = subprocess.run([sys.executable, "-B", "-X", "dev", "-c", script, *line.split()], text=True, **how)
    return done.returncode, done.stderr, sorted(path.name for path in folder.rglob("*"))


@pytest.mark.parametrize(
    ("output", "moment", "stop", "kept"),
    [
        ("out.xlsx", "xlsxwriter.worksheet.Worksheet, 'write'", "SIGTERM", []),
        ("out.csv", "os, 'fsync'", "SIGHUP", []),
        ("runs/", "os, 'fsync'", "SIGTERM", ["runs"]),
    ],
)
def test_a_stopped_command_leaves_nothing_half_written(tmp_path, output, moment, stop, kept):
    found = run(tmp_path, f"stop_after({moment}, signal.{stop})", f"{SWEEP} {output}")
    assert found == (-getattr(signal, stop), "", kept)


@pytest.mark.slow
def test_a_command_under_nohup_goes_on(tmp_path):
    setup = "signal.signal(signal.SIGHUP, signal.SIG_IGN); stop_after(os, 'fsync', signal.SIGHUP)"
    assert run(tmp_path, setup, f"{SWEEP} out.csv") == (0, "", ["out.csv"])


def test_the_command_puts_the_signals_back(command):
    before = signal.getsignal(signal.SIGTERM)
    command("calc --erlangs 1 --servers 2")
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    "output", ["out.xlsx", *(pytest.param(name, marks=pytest.mark.slow) for name in ("out.csv", "out.parquet"))]
)
def test_a_full_disk_gives_one_line(tmp_path, output):
    code, error, left = run(tmp_path, "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))", f"{SWEEP} {output}")
    assert (code, error.count("\n"), left) == (2, 1, [])
    assert error.startswith(f"bdq: error: cannot write {output}: ")
    assert "File too large" in error


@pytest.mark.slow
def test_a_full_disk_under_standard_output_gives_one_line(tmp_path):
    with open(tmp_path / "printed", "w") as printed:
        limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))"
        code, error, _ = run(tmp_path, limit, "calc --erlangs 1 --servers 2", stdout=printed)
    assert (code, error) == (2, "bdq: error: File too large\n")
