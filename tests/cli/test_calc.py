import re
import subprocess
import sys

import pytest
from scipy import stats

from bdq.cli import main

TARGET = "--service-level 0.8 --answer-within 20"


def test_it_staffs_an_interval(command):
    out = command(f"calc --calls 100 --interval 30m --aht 180 {TARGET} --shrinkage 30%")
    assert re.search(r"Servers +14\n +Scheduled +20\n +Service level +88.8% within 20 s", out)


def test_it_judges_an_overloaded_staffing(command):
    out = command(f"calc --calls 44.34 --aht 646 --servers 14.01 {TARGET}")
    assert "misses the target" in out
    assert "unstable" in out
    assert re.search(r"Mean wait +inf", out)


@pytest.mark.parametrize(
    ("flags", "lines"),
    [  # one server at half load, whose mean wait is the handle time
        (
            "--calls 10 --interval 1s --aht 50ms --answer-within 10ms",
            ["in 1 s at 50 ms each", "within 10 ms", "wait 50 ms"],
        ),
        ("--calls 1000 --interval 100ms --aht 50us", ["in 100 ms at 0.05 ms each", "wait 0.05 ms"]),
        ("--calls 1 --interval 4weeks --aht 2w --answer-within 3d", ["in 28 days at 14 days", "72 h", "wait 14 days"]),
        ("--calls 5 --aht 3m --answer-within 20", ["in 30 min at 180 s each", "within 20 s", "wait 180 s"]),
        ("--calls 0.01 --aht 3m", ["wait 0.2 s"]),
    ],
)
def test_times_are_printed_in_a_fitting_unit(command, flags, lines):
    out = " ".join(command(f"calc --servers 1 {flags}").split())
    assert [line for line in lines if line not in out] == []


def test_it_finds_the_most_calls(command):
    assert re.search(r"Most calls +50\n", command("calc --aht 3m --servers 10 --max-occupancy 50%"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calc --calls 100 --aht 180", "give a target"),
        ("calc --calls 100 --aht 180 --service-level 0.8", "needs --answer-within"),
        ("calc --calls 100 --aht 180 --service-level 100% --answer-within 20", "unreachable"),
        (f"calc --calls 100 --aht 180 --interval 0 {TARGET}", "--interval must be"),
        (f"calc --calls 100 {TARGET}", "--aht"),
        ("calc --cals 100", "No such option"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_mistake_gives_one_line(command, line, message):
    assert message in command(line, fails=True)


@pytest.mark.slow
def test_erlangs_stand_for_calls(command):
    assert re.search(r"100 calls in 30 min .*\n +Servers +14", command(f"calc --erlangs 10 --aht 180 {TARGET}"))
    assert re.search(r"Servers +30\n", command("calc --erlangs 20 --waiting-room 0 --max-blocking 1%"))
    assert "--answer-within needs" in command(f"calc --erlangs 10 {TARGET}", fails=True)
    out = command(f"sweep --erlangs 1,10 --aht 180 {TARGET}")
    assert any(line.split()[:2] == ["10", "14"] for line in out.splitlines())


def test_commas_mark_thousands(command):
    assert "1,320,000 calls" in command(f"calc --calls 1,320,000 --interval 24h --aht 180 {TARGET}")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--aht=200", "--aht is given twice"),
        ("--max-abandon 5%", "--patience"),
        ("--max-blocking 1%", "--waiting-room"),
        ("--max-blocking 1% --servers 14", "--waiting-room"),
    ],
)
def test_a_warning_is_one_line_on_standard_error(capsys, flags, message):
    assert main(f"calc --calls 100 --aht 180 {TARGET} {flags}".split()) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bdq: warning: ")
    assert message in line


def test_an_ordinary_question_needs_no_jax():
    target = "--aht 180 --service-level 80% --answer-within 20"
    questions = ["--calls 100", "--calls 9000 --patience 2m", "--servers 30 --patience 60", "--calls 100 --scv 0.5"]
    script = "".join(f"assert not main('calc {question} {target}'.split());" for question in questions)
    subprocess.run(
        [sys.executable, "-c", f"from bdq.cli import main, sys; {script} assert 'jax' not in sys.modules"], check=True
    )


def test_chats_redials_and_a_confidence(command):
    queue = "calc --calls 120 --aht 3m --patience 1m --answer-within 20"
    assert "15.4%" in command(f"{queue} --servers 5 --concurrency 3 --slowdown 16.667%")
    assert "9.0%" in command(f"{queue} --servers 14 --redial 50%")
    busy = command(f"{queue} --service-level 80% --demand-cv 20% --confidence 95%")
    plain = command(f"{queue} --service-level 80%".replace("120", str(120 * stats.gamma.ppf(0.95, 25, scale=0.04))))
    assert busy.splitlines()[1:] == plain.splitlines()[1:]
    assert "--demand-cv" in command(f"{queue} --service-level 80% --confidence 95%", fails=True)
