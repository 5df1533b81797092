"""A quick simulator for given arrivals. As service is exponential, it need only know how many calls each server has."""

import math
import random
from collections import deque

import numpy as np


def arrivals_from(counts, length, rng):
    """Each interval's calls, at uniform times within it."""
    return np.sort((np.repeat(np.arange(len(counts)), counts) + rng.random(int(np.sum(counts)))) * length)


def replay(arrivals, servers, interval, service_time, patience=math.inf, seed=0):
    """Each call's wait until it is first answered, or infinity. A call that a shift cuts off waits again at the front."""
    draw, times = random.Random(seed).expovariate, [*arrivals.tolist(), math.inf]
    waits, queue = np.full(len(arrivals), math.inf), deque()
    now, busy, call, k = 0.0, 0, 0, 0

    def deadline():
        return now + patience * draw(1)

    while call < len(arrivals) or queue:
        change = interval * (k + 1) if k + 1 < len(servers) else math.inf
        done = now + draw(busy / service_time) if busy else math.inf
        now = min(times[call], change, done)
        if now == done:
            busy -= 1
        elif now == change:
            k += 1
            while busy > servers[k]:
                busy -= 1
                queue.appendleft((None, deadline()))
        else:
            queue.append((call, deadline()))
            call += 1

        while queue and busy < servers[k]:
            who, gives_up = queue.popleft()
            if gives_up > now:
                busy += 1
                if who is not None:
                    waits[who] = now - times[who]
    return waits


def chats(arrivals, servers, concurrency, slowdown, service_time, patience, rng):
    """Each chat's wait or infinity, and the mean number in progress. Every chat has its own work to get through."""
    loads, queue, waits = [[] for _ in range(servers)], deque(), np.full(len(arrivals), math.inf)
    now, call, busy_time = 0.0, 0, 0.0
    while call < len(arrivals):
        speeds = [1 / (1 + slowdown * max(len(load) - 1, 0)) for load in loads]
        ends = [min(load, default=math.inf) / speed for load, speed in zip(loads, speeds, strict=True)]
        step = min(*ends, arrivals[call] - now)
        if step < min(ends):
            queue.append((call, arrivals[call] + rng.exponential(patience)))
            call += 1
        now, busy_time = now + step, busy_time + step * sum(map(len, loads))
        loads = [
            [work - step * v for work in load if work - step * v > 1e-12] for load, v in zip(loads, speeds, strict=True)
        ]

        while queue and len(least := min(loads, key=len)) < concurrency:
            who, gives_up = queue.popleft()
            if gives_up > now:
                least.append(rng.exponential(service_time))
                waits[who] = now - arrivals[who]
        if len(max(loads, key=len)) > len(min(loads, key=len)) + 1:
            min(loads, key=len).append(max(loads, key=len).pop())
    return waits, busy_time / now
