"""Erlang C staffing to a folder, end to end in a new process with nothing compiled. SWEEP=full adds 100 million."""

import os
import shutil
import subprocess
import sys

import pytest

SCRIPT = """
import re, sys, bdq.cli
assert bdq.cli.main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.parametrize("millions", [2, 20] + [100] * (os.environ.get("SWEEP") == "full"))
def test_to_disk(benchmark, note, tmp_path, millions):
    line = f"sweep --calls 1:{1000 * millions}:1 --aht 60:309.75:0.25 --service-level 80% --answer-within 20 -o runs/"
    how = {"cwd": tmp_path, "env": os.environ | {"BDQ_CACHE": "off"}, "text": True}
    out = benchmark.pedantic(lambda: subprocess.check_output([sys.executable, "-c", SCRIPT, *line.split()], **how))
    shutil.rmtree(tmp_path / "runs")
    seconds, peak = benchmark.stats.stats.min, int(out.split()[-1]) / 1e3
    note(f"{millions} million to disk: {seconds:.1f} s, {millions / seconds:.2f} million a second, peak {peak:.0f} MB")
    assert f"{millions},000,000 scenarios" in out
    assert peak < 1500
