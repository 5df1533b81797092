"""Solving chunks on a Dask cluster. Results come back to the caller, so workers need no shared disk."""

from __future__ import annotations

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from bdq.backends.threads import cores
from bdq.sweep.grid import Grid

T = TypeVar("T")

CONNECT_SECONDS = 10
MAX_IN_FLIGHT = 64


@contextlib.contextmanager
def _client(dask: Any) -> Iterator[Any]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ValueError('Dask is not installed; in bdq\'s folder, run: pip install ".[dask]"') from None
    if not isinstance(dask, str):
        yield dask
    elif dask == "local":
        quiet = {
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            "silence_logs": logging.ERROR,
        }
        with (
            LocalCluster(host="127.0.0.1", n_workers=cores(), threads_per_worker=1, **quiet) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    else:
        with Client(dask, timeout=CONNECT_SECONDS, set_as_default=False) as client:
            yield client


def _same(grid: Grid) -> Grid:
    return grid


def on_cluster(dask: Any, solve: Callable[[Grid, int], T], grid: Grid, chunks: Sequence[int]) -> Iterator[T]:
    """The chunks' results in order, with only a few held at a time."""
    with _client(dask) as client:
        shared = client.submit(
            _same, grid, pure=False
        )  # a task, unlike scattered data, survives the loss of its worker
        running: deque[Any] = deque()
        try:
            for chunk in chunks:
                running.append(client.submit(solve, shared, chunk, pure=False))
                while len(running) > min(2 * sum(client.nthreads().values()), MAX_IN_FLIGHT):
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            client.cancel(list(running))
