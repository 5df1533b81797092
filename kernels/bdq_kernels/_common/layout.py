"""The sizes that a day's kernel is compiled for, and the limits on its work. Free of JAX."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bdq_kernels._common.generic import Numbers

PROVED = ("auto", "uniformization")
BURAK = ("plain", "detection", "prediction")
ESTIMATED = ("detection", "prediction")
SHIFT_ENDS = ("preemptive", "exhaustive")

MAX_STATES = 2**22
MAX_EVENTS = 1e9  # αt in one interval
MAX_WORK = 5e10  # state updates in one day
MAX_REACH = 20_000  # events within answer_within, where it crosses a change

OUT_OF_STATES, OUT_OF_WORK, BAD_RATES = 1, 2, 3  # the faults that stop a day

PRODUCT_ROUNDINGS = 5  # in the L1 norm, for one product of uniformization
TEST_EVERY = 8  # products between two of Burak's tests for the steady state
PREDICT_BELOW = 5.5e-2  # his δ_T


class Layout(NamedTuple):
    states: int
    method: str = "auto"
    narrow: bool = False  # whether the products are in float32 though the input is float64
    keep: bool = False
    shares: bool = False
    waits: bool = True  # whether the shares include abandonment and the mean wait, which look to the end of the day
    abandons: bool = True
    virtual: bool = True  # whether `virtual_wait_tail` is needed
    exhaustive: bool = False
    lookahead: int = 1  # how many later intervals answer_within can reach
    nodes: int = 32  # of the quadrature over arrivals whose threshold reaches them
    tile: int = 512  # states that take a block of terms together
    smooth: bool = False  # whether to forgo the shortcuts that hold at a point but not near it

    @property
    def kinds(self) -> list[int]:
        """Whether each call that is followed may hang up: first as it is, and last never (the virtual wait)."""
        if not self.abandons:
            return [0]
        return [1, 0] if self.virtual else [1]


def intervals_reached(interval: np.ndarray, answer_within: np.ndarray) -> int:
    """The most later intervals that the threshold of any call reaches."""
    lengths, within = (np.atleast_2d(x).reshape(-1, x.shape[-1]) for x in np.broadcast_arrays(interval, answer_within))
    if np.all(within[:, :-1].max(initial=0) <= lengths[:, 1:]):
        return 1
    ends = np.cumsum(lengths, axis=-1)
    last = ends.shape[-1] - 1
    reached = [np.minimum(np.searchsorted(end, end + t), last) for end, t in zip(ends, within, strict=True)]
    return max(int(np.max(np.array(reached) - np.arange(last + 1))), 1)


def quadrature_nodes(events: float) -> int:
    """Gauss nodes for a stretch that holds this many events. The integrand varies over about √events of them."""
    return next((nodes for nodes in (20, 40, 80, 160) if nodes >= 6 + 1.5 * math.sqrt(events)), 320)


def step_tolerance(method: str, tol: Numbers, share: Numbers, minimum: Callable[..., Numbers] = min) -> Numbers:
    """ε_Δ for Burak's methods in a step that is `share` of the day (16).

    Truncation and renormalising each cost ε_Δ, and half of `tol` is left for rounding. Detection trades a much smaller
    ε_Δ for a higher threshold (25).
    """
    return tol * share / 4 if method == "plain" else minimum(1e-7, tol * share / 100)
