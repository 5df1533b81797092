import contextlib
from pathlib import Path

import jax
import pytest

from bdq.cli import main

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(params=["jax", "reference"])
def backend(request):
    return request.param


@pytest.fixture
def x64():
    """float64, with every implicit promotion an error."""
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def real_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("other people's data is not part of the project")
    return SHARED_DATA


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(capsys, tmp_path):
    """Run `bdq` in an empty folder, and return what it printed: standard output, or with `fails` its one error line."""

    def run(line, *more, fails=False):
        with contextlib.chdir(tmp_path):
            code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert code == (2 if fails else 0), err
        if fails:
            assert err.startswith("bdq: error: ")
            assert err.count("\n") == 1
        return err if fails else out

    return run
