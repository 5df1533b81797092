import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def python(*arguments, **how):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_has_its_types_and_runs_its_example_elsewhere(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"bdq/py.typed", "bdq_kernels/py.typed"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    line = ["sweep", "--example", "--aht", "3m", "--servers", "60"]
    script = f"import bdq.cli, bdq_kernels; print(bdq_kernels.__file__); bdq.cli.main({line})"
    out = python("-c", script, cwd=tmp_path / "site", env={"BDQ_CACHE": "off"})
    assert out.startswith(str(tmp_path))
    assert "336 scenarios" in out


def test_help_does_not_import_jax():
    script = "import sys, bdq.cli; bdq.cli.main(['--help']); assert not {'jax', 'polars', 'scipy'} & sys.modules.keys()"
    assert "plan" in python("-c", script, env={"BDQ_CACHE": "off"})


SCHEDULING = ROOT / "docs" / "scheduling.md"
COMMANDS = [
    pytest.param(block, id=page.name, marks=[pytest.mark.slow] if re.search("bdq schedule|--demand-cv", block) else [])
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    for block in re.findall(r"```sh\n(bdq .*?)```", page.read_text(), re.DOTALL)
]


@pytest.mark.parametrize("block", COMMANDS)
def test_the_manuals_commands_run(command, tmp_path, block):
    halves = range(16, 40) if "bdq schedule" in block else range(22, 26)
    rows = "".join(f"2027-01-04 {k // 2:02}:{k % 2 * 30:02},{40 + 9 * (k % 4)},12\n" for k in halves)
    for name in ("calls.csv", "forecast.csv"):
        (tmp_path / name).write_text("start,calls,agents\n" + rows)
    (tmp_path / "shifts.csv").write_text(re.findall(r"```csv\n(.*?)```", SCHEDULING.read_text(), re.DOTALL)[0])
    shutil.copy(next((ROOT / "tests" / "data").rglob("per_call_log.csv")), tmp_path / "log.csv")
    for line in block.replace("\\\n", "").splitlines():
        assert command(line.removeprefix("bdq ").split("#")[0])
