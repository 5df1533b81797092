"""Times each contender with pytest-benchmark, and ends the run with the ratios between them."""

import time

import pytest

TIMES = {}  # name: (seconds for each unit of work, seconds for the first call)
RATIOS = []
NOTES = []


@pytest.fixture
def measure(benchmark):
    """`measure(name, call, units)` times one first call, which may compile, and then the best of `rounds`."""

    def run(name, call, units=1, rounds=5, against=()):
        started = time.perf_counter()
        call()
        first = time.perf_counter() - started
        benchmark.name = name
        result = benchmark.pedantic(call, rounds=rounds)
        TIMES[name] = benchmark.stats.stats.min / units, first
        RATIOS.extend((name, baseline, floor) for baseline, floor in against)
        return result

    return run


@pytest.fixture
def note():
    return NOTES.append


def _duration(seconds):
    unit, scale = next(((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= s), ("ns", 1e-9))
    return f"{seconds / scale:.3g} {unit}"


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section("time for each scenario, and for the whole first call")
    for name, (each, first) in TIMES.items():
        write(f"{name:<52}{_duration(each):>10}{_duration(first):>12}")
    terminalreporter.section("speed relative to the baseline")
    for name, baseline, floor in RATIOS:
        if baseline in TIMES:
            ratio = TIMES[baseline][0] / TIMES[name][0]
            verdict = "" if floor is None else f"floor {floor:.3g}×: {'met' if ratio >= floor else 'MISSED'}"
            write(f"{name:<44}{ratio:>9.3g}×  {baseline:<36}{verdict}")
    for line in NOTES:
        write(line)
