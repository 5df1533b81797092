"""A call centre with real agents, simulated event by event. It shares nothing with bdq."""

import heapq
import itertools
from collections import deque
from typing import NamedTuple

import numpy as np
import polars as pl

MONDAY = np.datetime64("2027-01-04T08:00:00", "us")
HANDLE_TIME = 180

PATIENCES = {  # each of mean 1
    "exponential": lambda rng, n: rng.exponential(size=n),
    "erlang-3": lambda rng, n: rng.gamma(3, 1 / 3, n),
    "fixed": lambda rng, n: np.ones(n),
    "mixed": lambda rng, n: rng.exponential(np.where(rng.random(n) < 0.3, 0.05, 0.985 / 0.7)),
}


class Centre(NamedTuple):
    agents: int = 12  # on duty at once
    load: float = 0.9  # for each available agent, at the peak
    days: int = 5
    hours: float = 10
    peaked: bool = False
    follows: bool = False  # whether the agents on duty follow the peak
    patience: float = 160
    shape: str = "exponential"
    lognormal: bool = False
    routing: str = "longest idle"  # or "random", or "first free"
    shift: float | None = None  # hours, after which another person takes the seat; the seats change at different times
    paused: float = 0  # the share of a duty
    pauses: str = "in turn"  # of ten minutes each; or "at random"
    clock: str = "exact"  # or "rounded", "truncated" or "stamps"
    newest_first: bool = False
    demand_cv: float = 0


def height(centre, seconds):
    return 0.4 + 0.6 * np.sin(np.pi * seconds / (3600 * centre.hours)) if centre.peaked else np.ones_like(seconds)


def duties(centre, rng):
    """The seat, start and end of each of a day's duties."""
    closing = 3600 * centre.hours
    for seat in range(centre.agents):
        start = 0
        if centre.follows:
            start = closing / np.pi * np.arcsin(max((seat / centre.agents - 0.4) / 0.6, 0))
        end, cuts = closing - start, []
        if centre.shift:
            cuts = np.arange(start + 3600 * centre.shift * rng.uniform(0.2, 1), end - 900, 3600 * centre.shift)
        for first, last in itertools.pairwise([start, *cuts, end if start else np.inf]):
            yield seat, first, last


def pause_starts(centre, seat, rng):
    cycle, closing = 600 / centre.paused, 3600 * centre.hours
    if centre.pauses == "in turn":
        return np.arange(cycle * seat / centre.agents - cycle, closing, cycle)
    return np.cumsum(600 + rng.exponential(cycle - 600, 200)) - 5 * cycle


def one_day(centre, rng):
    """Each call's arrival, wait, handle time and agent; and the time that agents were on duty, and paused."""
    closing = 3600 * centre.hours
    rate = centre.load * centre.agents * (1 - centre.paused) / HANDLE_TIME
    rate *= rng.gamma(centre.demand_cv**-2, centre.demand_cv**2) if centre.demand_cv else 1
    arrivals = np.sort(rng.uniform(0, closing, rng.poisson(rate * closing)))
    arrivals = arrivals[rng.random(len(arrivals)) < height(centre, arrivals)]
    count = len(arrivals)
    handle = HANDLE_TIME * (rng.lognormal(-0.5, 1, count) if centre.lognormal else rng.exponential(size=count))
    wait = centre.patience * PATIENCES[centre.shape](rng, count)  # unless the call is answered sooner
    taker = np.full(count, -1)

    staff = list(duties(centre, rng))
    events = [(time, "call", call) for call, time in enumerate(arrivals.tolist())]
    for agent, (seat, start, end) in enumerate(staff):
        events += [(start, "free", agent), (end, "leave", agent)]
        if centre.paused:
            events += [(t, "pause", agent) for t in pause_starts(centre, seat, rng) if start < t < min(end, closing)]
    heapq.heapify(events)

    idle, queue, gone, owed = [], deque(), set(), [0] * len(staff)
    on_duty, paused = sum(min(end, closing) - start for _, start, end in staff), 0
    while events:
        now, kind, who = heapq.heappop(events)
        if kind == "call":
            queue.append(who)
        elif kind == "leave":
            gone.add(who)
        elif kind == "pause":
            owed[who] += 1
        if kind == "free" or (kind != "call" and who in idle):  # a call in progress is finished first
            if kind != "free":
                idle.remove(who)
            if who not in gone and owed[who]:
                owed[who] -= 1
                paused += max(min(600, min(staff[who][2], closing) - now), 0)
                heapq.heappush(events, (now + 600, "free", who))
            elif who not in gone:
                idle.append(who)

        while queue and idle:
            call = queue.pop() if centre.newest_first else queue.popleft()
            if now - arrivals[call] <= wait[call]:
                place = rng.integers(len(idle)) if centre.routing == "random" else 0
                agent = idle.pop(idle.index(min(idle)) if centre.routing == "first free" else place)
                wait[call], taker[call] = now - arrivals[call], agent
                heapq.heappush(events, (now + handle[call], "free", agent))
    return (arrivals, wait, handle, taker), (on_duty, paused)


def simulate(centre, seed):
    """The log, and the true availability: the share of the time on duty that was not spent in pauses."""
    rng = np.random.default_rng(seed)
    days, times = zip(*(one_day(centre, rng) for _ in range(centre.days)), strict=True)
    start, wait, talk, agent = map(np.concatenate, zip(*days, strict=True))
    start += 86400 * np.repeat(np.arange(centre.days), [len(day[0]) for day in days])

    if centre.clock == "stamps":
        wait, talk = np.floor(start + wait) - np.floor(start), np.floor(start + wait + talk) - np.floor(start + wait)
    elif centre.clock != "exact":
        wait, talk = map(np.round if centre.clock == "rounded" else np.floor, (wait, talk))
    start = start if centre.clock == "exact" else np.floor(start)

    answered = pl.Series(agent >= 0)
    log = pl.DataFrame({"arrival": MONDAY + (1e6 * start).astype("m8[us]"), "wait (s)": wait}).with_columns(
        pl.when(answered).then(pl.Series(talk)).alias("talk (s)"),
        agent=pl.when(answered).then(pl.format("agent {}", pl.Series(agent))),
        outcome=pl.when(answered).then(pl.lit("answered")).otherwise(pl.lit("abandoned")),
    )
    on_duty, paused = np.sum(times, axis=0)
    return log, 1 - paused / on_duty
