"""Answers in high-precision arithmetic, by methods that the product does not use."""

import math

import mpmath as mp
import numpy as np

MEASURES = (
    "blocking_probability",
    "wait_probability",
    "abandon_probability",
    "service_level",
    "virtual_wait_tail",
    "mean_wait",
    "mean_wait_served",
    "mean_queue",
    "mean_in_system",
    "occupancy",
)


def idle_weight(servers, load):
    """1/B − 1 by direct summation, with the incomplete gamma function below the last whole server."""
    total, weight = mp.mpf(0), mp.mpf(1)
    while servers >= 1:
        weight *= servers / load
        total, servers = total + weight, servers - 1
        if servers < load and weight < total * mp.mpf(10) ** -30:
            return total
    return total + (weight * servers * mp.exp(load) * load**-servers * mp.gammainc(servers, load) if servers else 0)


@mp.workdps(40)
def erlang(servers, load):
    """Erlang B and C."""
    servers, load = mp.mpf(servers), mp.mpf(load)
    idle = idle_weight(servers, load)
    return 1 / (1 + idle), 1 / (1 + idle * (1 - load / servers)) if load < servers else mp.mpf(1)


@mp.workdps(40)
def steady_state(arrival_rate, service_time, servers, patience=math.inf, waiting_room=math.inf, answer_within=0):
    """Every measure, state by state from an empty queue, with the late probabilities of Simard's formula."""
    rate, s, t = mp.mpf(arrival_rate), mp.mpf(servers), mp.mpf(answer_within)
    load, capacity, theta = rate * service_time, s / service_time, 1 / mp.mpf(patience)
    idle = idle_weight(s, load)
    waits = served = late = served_late = waited = waited_served = blocked = mp.mpf(0)
    if theta == 0 and waiting_room == math.inf:
        waits = served = s / (s - load)
        late = served_late = waits * mp.exp((rate - capacity) * t)
        waited = waited_served = waits / (capacity - rate)
    else:
        span = -mp.expm1(-theta * t) / theta if theta else t
        term, term_served = mp.exp(-capacity * t), mp.exp(-(capacity + theta) * t)
        n, weight, delay, tail, tail_served = 0, mp.mpf(1), 0, 0, 0
        while n < waiting_room and (weight > late * mp.mpf(10) ** -25 or waiting_room < math.inf):
            leaving = capacity + (n + 1) * theta
            delay, tail, tail_served = delay + 1 / leaving, tail + term, tail_served + term_served
            answered = weight * capacity / leaving
            waits, served, waited = waits + weight, served + answered, waited + weight * (n + 1) / leaving
            late, served_late = late + weight * tail, served_late + answered * tail_served
            waited_served += answered * delay
            term, term_served = term * (leaving - theta) * span / (n + 1), term_served * leaving * span / (n + 1)
            n, weight = n + 1, weight * rate / leaving
            if weight < waits * mp.mpf(10) ** -330:
                break
        blocked = weight if n == waiting_room else 0
    total = idle + waits + blocked
    carried, queue = load * (idle + served) / total, rate * waited / total
    values = (
        blocked / total,
        waits / total,
        theta * waited / total,
        (idle + served - served_late) / total,
        late / total,
        waited / (idle + waits),
        waited_served / (idle + served),
        queue,
        queue + carried,
        carried / s,
    )
    return dict(zip(MEASURES, values, strict=True))


def random_queues(seed, count, largest):
    """Light to overloaded queues of every kind, with whole and real servers."""
    rng = np.random.default_rng(seed)

    def sometimes(share, value, other):
        return np.where(rng.random(count) < share, value, other)

    servers = 10 ** rng.uniform(-0.5, math.log10(largest), count)
    servers = sometimes(0.6, np.ceil(servers), servers)
    near = np.maximum(servers + rng.normal(0, 2, count) * np.sqrt(servers), 0.05 * servers)
    load = sometimes(0.3, servers * 10 ** (rng.uniform(-1.5, 0.6, count) / (1 + servers / 300)), near)
    service_time = rng.choice([1, 4.5, 180], count)
    patience = sometimes(0.35, np.inf, service_time * 10 ** rng.uniform(-2, 1.5, count))
    room = sometimes(0.6, np.inf, rng.choice([0, 1, 2, 7, 60, 900], count))
    load = np.where((patience == np.inf) & (room == np.inf) & (load >= servers), servers**2 / load * 0.9999, load)
    within = sometimes(0.1, 0, service_time * 10 ** rng.uniform(-2, 1.2, count) / np.sqrt(servers))
    return {
        "arrival_rate": load / service_time,
        "service_time": service_time,
        "servers": servers,
        "patience": patience,
        "waiting_room": room,
        "answer_within": within,
    }


def errors(result, exact):
    """The largest error of each element, measured as `error_bound` promises."""
    floor = 1e-280 if result.occupancy.dtype == np.float64 else 1e-30
    worst = 0
    for name in MEASURES:
        value, truth = np.asarray(getattr(result, name), float), np.asarray(exact[name], float)
        error = abs(value - truth) / (1 if name == "service_level" else np.maximum(truth, floor))
        worst = np.maximum(worst, np.where((truth < floor) & (value < floor), 0, error))
    return worst
