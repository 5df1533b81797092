"""M/M/s/K+M by listing every state whose probability a float64 can hold. Time is in mean service times.

A state is the number n of calls waiting, which is negative when servers are idle. It shares no method with the kernel.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bdq_kernels._records import Status, SteadyState
from bdq_kernels._targets import DEFINITIONS

Floats = NDArray[np.float64]

EPS = sys.float_info.epsilon
MAX_STATES = 2**23  # on each side of the peak
LIBRARY_ERROR = 2e-11  # allowed for SciPy's incomplete beta and gamma functions


class TooWideError(ValueError):
    """A distribution is spread over more states than the limit."""


def falling_weights(ratio: Callable[[Floats], Floats], count: float) -> Floats:
    """ratio(1), ratio(1) ratio(2), ... for `count` steps, or until the products underflow."""
    size = 256
    while size <= MAX_STATES:
        weights = np.cumprod(ratio(np.arange(1, min(size, count) + 1, dtype=float)), dtype=float)
        if size >= count or weights[-1] < 1e-305:
            return weights[weights >= 1e-305]
        size *= 2
    raise TooWideError(f"the distribution spreads over more than {MAX_STATES:,} states")


def _below_one_server(fraction: float, load: float) -> float:
    """1 / B(fraction, load) − 1: the weight of all that lies under the lowest state, by the analytic continuation."""
    if fraction == 0:
        return 0.0
    if load > 500:  # exp(load) would overflow, and the asymptotic series is exact to rounding
        return float(np.cumprod((fraction - np.arange(20)) / load).sum())
    return math.exp(load) * load**-fraction * math.gamma(fraction + 1) * float(special.gammaincc(fraction, load))


def _late(waiting: Floats, servers: float, impatience: float, t: float) -> Floats:
    """Equation (13): the probability that a call behind `waiting` others, if it stays, still waits at t."""
    if servers == 0 or t == 0:
        return np.ones_like(waiting)
    if t == math.inf:
        return np.zeros_like(waiting)
    if impatience == 0:
        return special.gammaincc(waiting + 1, servers * t)
    phi, decay = servers / impatience, impatience * t
    if decay < 1:
        return special.betaincc(waiting + 1, phi, -math.expm1(-decay))
    if decay < 600:
        return special.betainc(phi, waiting + 1, math.exp(-decay))
    return np.exp(-servers * t - special.betaln(phi, waiting + 1)) / phi


def _shares(load: float, servers: float, spare: float, impatience: float, room: float, t: float) -> dict[str, float]:
    geometric = impatience == 0 and room == math.inf
    lowest, last = -math.floor(servers), 0 if geometric else room

    def leaving(n: Floats) -> Floats:
        return servers + np.where(n < 0, n, n * impatience)

    top = -spare if spare >= 0 else -spare / impatience if impatience else math.inf
    if min(top, last) > 2**52:
        raise TooWideError("the queue is too long to count in a float64")
    peak = max(math.floor(min(top, last)), lowest)
    below = falling_weights(lambda k: leaving(peak + 1 - k) / load, peak - lowest)
    above = falling_weights(lambda k: load / leaving(peak + k), last - peak)
    weights = np.concatenate([below[::-1], [1], above])
    n = np.arange(peak - len(below), peak + len(above) + 1, dtype=float)
    at_once = weights[n < 0].sum() + (weights[0] * _below_one_server(servers + lowest, load) if n[0] == lowest else 0)

    if geometric:  # (12), and an exponential wait
        served = weights[n == 0].sum() * servers / spare
        late = served * math.exp(-spare * t)
        sums = {"served": served, "abandoned": 0, "blocked": 0, "virtual_late": late, "served_late": late}
        sums |= {"waited": served / spare, "waited_served": served / spare}
        sensitivity = servers / spare + (load * t if late > 0 else 0)
    else:
        joins = (n >= 0) & (n < room)
        ahead, w = n[joins], weights[joins]
        gap = 1 / leaving(ahead + 1)  # the mean time that this call spends in its first place
        earlier = 0.0
        if len(ahead) and ahead[0] > 0:
            earlier = _harmonic(servers, impatience, ahead[0])
        sums = {
            "served": w @ (servers * gap),
            "abandoned": w @ ((ahead + 1) * impatience * gap),
            "blocked": weights[n == room].sum(),
            "virtual_late": w @ _late(ahead, servers, impatience, t),
            "served_late": w @ (servers * gap * _late(ahead, servers + impatience, impatience, t)),
            "waited": w @ ((ahead + 1) * gap),
            "waited_served": w @ (servers * gap * (earlier + np.cumsum(gap))),
        }
        sensitivity = 0
    total = at_once + sums["served"] + sums["abandoned"] + sums["blocked"]
    shares = {name: float(value / total) for name, value in (sums | {"at_once": at_once}).items()}
    return shares | {"error": LIBRARY_ERROR + EPS * (4 * len(n) + 2 * sensitivity)}


def _harmonic(servers: float, impatience: float, count: float) -> float:
    """Σ 1 / (s + iθ) for i from 1 to count."""
    if impatience == 0:
        return count / servers
    if count <= MAX_STATES:
        return float(np.sum(1 / (servers + impatience * np.arange(1, count + 1))))
    phi = servers / impatience
    if phi > 1e6:  # the digamma functions would cancel; this midpoint rule errs by under 1e-13
        return math.log1p(count / (phi + 0.5)) / impatience
    return float(special.digamma(phi + count + 1) - special.digamma(phi + 1)) / impatience


def failed(status: Status) -> dict[str, Any]:
    return dict.fromkeys(SteadyState.names(), math.nan) | {"status": status}


def solve(
    *,
    arrival_rate: float,
    service_time: float,
    servers: float,
    patience: float = math.inf,
    waiting_room: float = math.inf,
    answer_within: float = 0,
    definition: float = 0,
    rtol: float = 1e-10,
) -> dict[str, Any]:
    """The fields of `bdq.steady_state` for one scenario. Nothing is cut short, so `rtol` only judges the bound."""
    load = arrival_rate * service_time
    result: dict[str, Any] = dict.fromkeys(SteadyState.names(), 0.0) | {"status": Status.OK}
    if load == 0:
        return result | {"service_level": 1.0}
    if load == math.inf:
        return failed(Status.INVALID)
    spare = float(Fraction(servers) - Fraction(arrival_rate) * Fraction(service_time))
    if service_time != 1 and abs(servers - load) <= EPS * servers:  # equal but for the rounding of the inputs
        spare = 0
    endless = {"mean_wait": math.inf, "mean_wait_served": math.inf} if waiting_room else {}
    jammed = result | endless | {"mean_queue": waiting_room, "mean_in_system": waiting_room, "occupancy": 1.0}
    if patience == waiting_room == math.inf and spare <= 0:
        return jammed | {"wait_probability": 1.0, "virtual_wait_tail": 1.0, "status": Status.UNSTABLE}
    if servers == 0 and patience == math.inf:
        return jammed | {"blocking_probability": 1.0}

    t = answer_within / service_time
    impatience, room = (service_time / patience, waiting_room) if patience else (0, 0)
    try:
        shares = _shares(load, servers, spare, impatience, room, t)
    except TooWideError:
        return failed(Status.NOT_CONVERGED)
    if patience == 0 and waiting_room > 0:  # those whom Erlang B would block hang up at once
        turned = shares["blocked"]
        shares |= {"blocked": 0, "abandoned": turned, "virtual_late": turned * math.exp(-servers * t if servers else 0)}

    answered = shares["at_once"] + shares["served"]
    admitted = answered + shares["abandoned"]
    in_time = max(answered - shares["served_late"], shares["at_once"])
    still_waiting = shares["virtual_late"] * math.exp(-answer_within / patience) if patience and t < math.inf else 0
    in_time, over = {
        "offered": (in_time, 1),
        "answered": (in_time, answered),
        "excluding_short_abandons": (in_time, shares["blocked"] + in_time + still_waiting),
        "virtual": (admitted - shares["virtual_late"], 1),
    }[DEFINITIONS[int(definition)]]
    bound = shares["error"] / (over or 1)
    served_wait = service_time * shares["waited_served"] / answered if answered else math.inf if room else 0.0
    return {
        "blocking_probability": shares["blocked"],
        "wait_probability": min(shares["served"] + shares["abandoned"], 1),
        "abandon_probability": shares["abandoned"],
        "service_level": min(max(in_time / (over or 1), 0), 1),
        "virtual_wait_tail": min(shares["virtual_late"], 1),
        "mean_wait": service_time * shares["waited"] / (admitted or 1),
        "mean_wait_served": served_wait,
        "mean_queue": load * shares["waited"],
        "mean_in_system": load * (shares["waited"] + answered),
        "occupancy": min(load * answered / servers, 1) if servers else 1.0,
        "error_bound": bound,
        "status": Status.OK if bound <= 2 * rtol + 1e-8 else Status.IMPRECISE,
    }


def erlang(servers: float, load: float, *, queueing: bool) -> float:
    result = solve(arrival_rate=load, service_time=1, servers=servers, waiting_room=math.inf if queueing else 0)
    if result["status"] == Status.NOT_CONVERGED:
        raise TooWideError(f"{servers:g} servers at the load {load:g} are too many for the reference backend")
    return result["wait_probability" if queueing else "blocking_probability"]
