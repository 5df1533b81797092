import pytest

import bdq


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file."""

    def run(content, **hints):
        (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return bdq.read_intervals(tmp_path / "in.csv", **hints)

    return run
