"""Choosing, element by element, what solves a general service time."""

from __future__ import annotations

import numpy as np

from bdq.backends.batch import Batch, Columns, by_group
from bdq.backends.interface import BackendName
from bdq.backends.loading import load, load_reference
from bdq_kernels._common.records import SteadyState

_ASKED, _TWO_PHASE, _EXPONENTIAL = range(3)


def _methods(batch: Batch, exact: bool) -> np.ndarray:
    """The two-phase solution exists only in SciPy, whichever backend was asked for."""
    scv = batch.values["scv"]
    return np.where(scv == 1, _EXPONENTIAL, np.where(exact & (scv != 0), _TWO_PHASE, _ASKED))


def mgc(batch: Batch, backend: BackendName, *, exact: bool) -> SteadyState[np.ndarray]:
    def run(method: int, group: Batch) -> Columns:
        if method == _TWO_PHASE:
            return load_reference().mgc(group, exact=True).to_dict()
        if method == _EXPONENTIAL:
            erlang_c = group.without("scv").with_values(patience=np.inf, waiting_room=np.inf, rtol=1e-10, definition=0)
            return load(backend).steady_state(erlang_c).to_dict()
        return load(backend).mgc(group).to_dict()

    return SteadyState(**by_group(run, _methods(batch, exact), batch))


def wait_percentile(batch: Batch, backend: BackendName, *, exact: bool) -> np.ndarray:
    def run(method: int, group: Batch) -> Columns:
        if method == _TWO_PHASE:
            return {"wait": load_reference().wait_percentile(group, exact=True)}
        return {"wait": load(backend).wait_percentile(group)}

    return by_group(run, _methods(batch, exact), batch)["wait"]
