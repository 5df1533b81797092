"""Random small scheduling problems, and their optimum by trying every schedule."""

import itertools
from math import inf

import numpy as np

import bdq

MODEL = [
    "arrival_rate",
    "service_time",
    "interval",
    "patience",
    "waiting_room",
    "answer_within",
    "initial",
    "shift_end",
    "concurrency",
    "slowdown",
]
LIMITS = {
    "min_service_level": [0, 0.3, 0.6, 0.8, 0.9],
    "max_wait_probability": [1, 0.7, 0.4, 0.2],
    "max_abandon_probability": [1, 0.5, 0.2, 0.05],
    "max_mean_wait": [inf, 8, 3, 1, 0.3],
    "max_occupancy": [1, 0.95, 0.8, 0.6],
}


def random_problem(seed):
    """With backlogs, caps, idle intervals, parts of intervals, and patience on both sides of the service time."""
    rng = np.random.default_rng(seed)
    intervals, count = rng.integers(2, 5), rng.integers(2, 4)

    def pick(options):
        return np.array(options, float)[rng.integers(len(options), size=intervals if rng.random() < 0.6 else None)]

    shifts = rng.choice([0, 1, 0.5, rng.random()], (count, intervals), p=[0.6, 0.3, 0.05, 0.05])
    shifts[rng.integers(count, size=intervals), np.arange(intervals)] = 1
    problem = {
        "shifts": shifts,
        "cost": rng.choice([0, 1, 1, 2, 3.3, 10, np.pi], count) * rng.choice([1, 1, 1e-8, 1e9]),
        "max_count": rng.choice([inf, inf, inf, 1, 2, 6], count),
        "headcount": rng.choice([inf, inf, inf, 12]),
        "shrinkage": rng.choice([0, 0, 0.2, 0.3334]),
        "min_servers": rng.choice([0, 0, 0, 2]),
        "target_over": rng.choice(["interval", "interval", "day"]).item(),
        "arrival_rate": rng.uniform(0.1, 1, intervals) * (rng.random(intervals) > 0.1),
        "service_time": pick([1, 3, 6]),
        "interval": pick([2, 5, 20]),
        "patience": pick([inf, inf, 10, 2, 0.5]),
        "answer_within": rng.choice([0, 0.5, 3, 8]),
        "initial": rng.choice([0, 0, 4, 25]),
    }
    return problem | {name: pick(LIMITS[name]) for name in rng.choice(list(LIMITS), rng.integers(1, 3)).tolist()}


def holds(problem, counts, doubt=0.0):
    """Whether each row of counts meets the targets with a share `doubt` of each limit to spare."""
    servers = np.floor(counts @ problem["shifts"] * (1 - problem.get("shrinkage", 0)) + 1e-9)
    day = bdq.transient(**{name: problem[name] for name in MODEL if name in problem}, servers=servers)
    calls = np.broadcast_to(np.multiply(problem["arrival_rate"], problem["interval"]), servers.shape[1])

    met = np.all(servers >= problem.get("min_servers", 0), axis=1)
    for name in LIMITS.keys() & problem.keys():
        measure, limit = getattr(day, name[4:]), np.broadcast_to(problem[name], len(calls))
        if name == "min_service_level":
            measure, limit = 1 - measure, 1 - limit
        if problem.get("target_over") == "day" and name != "max_occupancy":
            busy = calls > 0
            measure, limit = (
                (measure[:, busy] @ calls[busy])[:, None] / (calls.sum() or 1),
                limit[busy] @ calls[busy] / (calls.sum() or 1),
            )
        is_free = (limit >= 1 - 1e-12) & (name != "max_mean_wait")
        met &= np.all((measure <= limit * (1 - doubt)) | is_free, axis=1)
    return met


def cheapest(problem, most, below=inf):
    """The least cost of a schedule that surely holds, with up to `most` people on each shift; inf if none is `below`."""
    caps = np.minimum(problem.get("max_count", inf), np.broadcast_to(most, len(problem["shifts"])))
    counts = np.array(list(itertools.product(*(range(int(cap) + 1) for cap in caps))))
    costs = counts @ problem["cost"]
    allowed = (counts.sum(axis=1) <= problem.get("headcount", inf)) & (costs < below)
    if not allowed.any():
        return inf
    padded = np.resize(counts[allowed], (max(allowed.sum(), 4), len(caps)))  # fewer days would compile anew
    return np.min(padded @ problem["cost"], where=holds(problem, padded, doubt=1e-5), initial=inf)
