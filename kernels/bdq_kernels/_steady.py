"""The measures of M/M/s/K+M, put together from the idle states, the queueing states and the late arrivals."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bdq_kernels._arrays import (
    blank,
    broadcast,
    finite_nonnegative,
    first_status,
    flush,
    is_double,
    negligible,
    roundoff,
    select,
    stored,
    where_needed,
)
from bdq_kernels._derivatives import elementwise, snap
from bdq_kernels._erlang import idle_weight
from bdq_kernels._late import Late, late_in_large_room, late_in_small_room
from bdq_kernels._records import Status, SteadyState
from bdq_kernels._sizes import Model
from bdq_kernels._special import log
from bdq_kernels._targets import DEFINITIONS, definition_code
from bdq_kernels._walk import Queue, log_weight, queue_sums


class Scenario(NamedTuple):
    """The model arguments, in the user's time unit and of one shape."""

    arrival_rate: Array
    service_time: Array
    servers: Array
    patience: Array
    waiting_room: Array
    answer_within: Array
    definition: Array  # a position in DEFINITIONS
    rtol: Array

    def off_zero(self) -> Scenario:
        """A threshold of 0 takes a shortcut that has no slope, so derivatives are taken just above it."""
        within = self.answer_within
        nudged = within + self.service_time * (1e-60 if is_double(within) else 1e-15)
        return self._replace(answer_within=jnp.where(within == 0, nudged, within))

    def is_valid(self) -> Array:
        room = self.waiting_room
        unbounded = (self.patience >= 0) & (self.answer_within >= 0) & (room >= 0) & (room == jnp.floor(room))
        return finite_nonnegative(self.arrival_rate, self.service_time, self.servers) & unbounded & (self.rtol > 0)


class Shares(NamedTuple):
    """What becomes of an offered call. `waited` and `waited_served` are share × mean wait."""

    at_once: Array
    served: Array  # after a wait
    abandoned: Array
    blocked: Array
    virtual_late: Array
    served_late: Array
    waited: Array
    waited_served: Array
    error: Array
    unfinished: Array


def _shares(queue: Queue, model: Model, active: Array, rtol: Array, load_error: float) -> Shares:
    """The shares for the `active` lanes: those with traffic and a steady state that calls can leave."""
    load, servers, spare, impatience, room, t = queue
    zero, tiny = jnp.zeros_like(load), negligible(load)
    queues = active & (room > 0)
    idle = idle_weight(servers, load, spare, overload=any(model))
    sums = queue_sums(queue, model, queues, rtol)

    # Relative to state s, the peak has the weight exp(rise) a / (s + θ) and the last state exp(fall) times that.
    climbs = any(model) and queues & (sums.peak > 1)
    fills = queues & (room < jnp.inf)
    rise, rise_error = where_needed(climbs, lambda: log_weight(queue, zero + 1, sums.peak - 1), (zero, zero))
    fall, fall_error = where_needed(
        model.limited and fills, lambda: log_weight(queue, sums.peak, room - sums.peak), (zero, zero)
    )
    top = jnp.maximum(idle.exponent, rise)
    first_rate = jnp.where(queues, servers + impatience, load)
    peak = jnp.exp(rise - top) / first_rate
    at_once = idle.weight * jnp.exp(idle.exponent - top)
    served, waited = peak * (servers * sums.mass), peak * sums.length
    blocked = jnp.where(room < jnp.inf, jnp.exp(rise - top + fall) * (load / first_rate), 0)
    share = 1 / (at_once + served + impatience * waited + blocked)

    def late_shares(late: Late) -> tuple[Array, Array, Array]:
        log_unit = jnp.where(queues, late.exponent + (rise - top) + log(share / first_rate), -jnp.inf)
        half = jnp.exp(log_unit / 2)  # the whole could underflow before the sums lift it
        return half * late.virtual * half, half * late.served * half, late.error

    # The room matters to the late arrivals unless all states beyond it weigh less than rtol of them.
    beyond = blocked * share * (servers + room * impatience) / jnp.maximum(spare + room * impatience, 0)
    late = late_shares(late_in_large_room(queue, model, sums, queues & (~fills | (beyond < 1)), rtol))
    roomy = (beyond <= rtol / 4 * late[0]) | (beyond <= tiny * rtol)
    tight = fills & (t > 0) & ~((beyond < 1) & roomy)
    virtual_late, served_late, late_error = where_needed(
        model.limited and tight, lambda: late_shares(late_in_small_room(queue, rise - log(first_rate), tight)), late
    )

    # `sensitivity` bounds d ln(measure) / d ln(load) where the walk's own allowance does not.
    geometric = (impatience == 0) & (room == jnp.inf)
    sensitivity = jnp.sqrt(servers) + jnp.clip(spare, 0, 40 * jnp.sqrt(servers) + 700)
    sensitivity = sensitivity + jnp.where(geometric, 2 * servers / spare, 0)
    balance = at_once / jnp.maximum(at_once + served, tiny)
    error = idle.error + sums.error + balance * (rise_error + load_error * sums.peak) + load_error * sensitivity
    blocked_error = fall_error + load_error * (room - sums.peak)
    error = error + jnp.where(fills & (blocked * share >= tiny), blocked_error, 0)
    exposure = jnp.where(sums.peak > 1, 0, load * jnp.minimum(t, 1 / impatience))  # else in `late_error`
    late_error = late_error + jnp.where(tight, rise_error, load_error * exposure) + jnp.where(fills, rtol / 4, 0)
    # A tail that stays negligible, however large its error, is returned as 0 and costs nothing.
    unfinished = (sums.error == jnp.inf) | (queues & (late_error == jnp.inf))
    error = error + jnp.where((virtual_late >= tiny) | (tight & (late_error > 1)), late_error, 0)
    return Shares(
        at_once=at_once * share,
        served=served * share,
        abandoned=impatience * waited * share,
        blocked=blocked * share,
        virtual_late=virtual_late,
        served_late=served_late,
        waited=waited * share,
        waited_served=peak * (servers * sums.delay) * share,
        error=error,
        unfinished=active & unfinished,
    )


def _service_level(shares: Shares, survival: Array, definition: Array) -> tuple[Array, Array]:
    """The service level by the chosen definition, and the share of calls that it is taken over."""
    answered = shares.at_once + shares.served
    in_time = answered - shares.served_late
    in_time = snap(in_time, jnp.maximum(in_time, shares.at_once))
    not_short = shares.blocked + in_time + survival * shares.virtual_late  # all but those who hang up in time
    over = jnp.where(definition == DEFINITIONS.index("answered"), answered, 1)
    over = jnp.where(definition == DEFINITIONS.index("excluding_short_abandons"), not_short, over)
    over = jnp.where(over > 0, over, 1)
    virtual = answered + shares.abandoned - shares.virtual_late
    level = jnp.where(definition == DEFINITIONS.index("virtual"), virtual, in_time / over)
    return snap(level, jnp.clip(level, 0, 1)), over


def spare_capacity(servers: Array, arrival_rate: Array, service_time: Array) -> Array:
    """servers − load. A load that misses the servers only by the rounding of its product is equal to them."""
    spare = servers - arrival_rate * service_time
    return snap(spare, jnp.where((service_time != 1) & (jnp.abs(spare) <= 2 * roundoff(spare) * servers), 0, spare))


def solve(
    scenario: Scenario, wanted: Array | bool = True, *, model: Model, dtype: jnp.dtype | None = None
) -> SteadyState[Array]:
    """The steady state, worked in `dtype`. Lanes that are not `wanted` add no work, and hold no answer."""
    arrival_rate, service_time, servers, patience, room, within, definition, rtol = scenario
    patience = patience if model.abandons else jnp.full_like(patience, jnp.inf)
    room = room if model.limited else jnp.full_like(room, jnp.inf)
    valid = scenario._replace(patience=patience, waiting_room=room).is_valid()
    hasty, forever = patience == 0, within == jnp.inf  # limits that the sums cannot take
    queue = Queue(
        load=arrival_rate * service_time,
        servers=servers,
        spare=spare_capacity(servers, arrival_rate, service_time),
        impatience=jnp.where(hasty | (patience == jnp.inf), 0, service_time / patience),
        room=jnp.where(hasty, 0, room),
        threshold=jnp.where(forever, 0, within / service_time),
    )
    load_error = 3 * roundoff(arrival_rate)
    queue, service_time, rtol = jax.tree.map(lambda x: x.astype(dtype or x.dtype), (queue, service_time, rtol))
    load, servers = queue.load, queue.servers
    zero = jnp.zeros_like(load)

    calls = load > 0
    unstable = calls & (queue.impatience == 0) & (queue.room == jnp.inf) & (queue.spare <= 0)
    stuck = calls & (queue.impatience == 0) & (servers == 0) & ~unstable  # a room that fills and never empties
    active = valid & wanted & calls & ~unstable & ~stuck
    still = Shares._make([zero] * (len(Shares._fields) - 1) + [jnp.zeros_like(calls)])
    jammed = still._replace(served=zero + 1, virtual_late=zero + 1, served_late=zero + 1)
    edge = select(unstable, jammed, select(stuck, still._replace(blocked=zero + 1), still._replace(at_once=zero + 1)))
    shares = stored(lambda: select(active, _shares(queue, model, active, rtol, load_error), edge), load)

    # Callers with no patience are those that Erlang B would block.
    turned = jnp.where(hasty & (room > 0), shares.blocked, 0)
    virtual_late = shares.virtual_late + jnp.where(turned > 0, turned * jnp.exp(-servers * queue.threshold), 0)
    shares = shares._replace(
        abandoned=shares.abandoned + turned,
        blocked=shares.blocked - turned,
        virtual_late=jnp.where(forever & (servers > 0) & ~unstable, 0, virtual_late),
        served_late=jnp.where(forever & ~unstable, 0, shares.served_late),
    )
    survival = jnp.where(hasty | forever, 0, jnp.exp(-queue.impatience * queue.threshold))
    service_level, over = _service_level(shares, jnp.where(calls, survival, 0), definition)

    answered = shares.at_once + shares.served
    admitted = answered + shares.abandoned
    endless = unstable | (stuck & (queue.room > 0))
    never_answered = endless | (calls & (servers == 0) & (queue.room > 0))
    mean_queue = jnp.where(endless, queue.room, load * shares.waited)
    carried = load * (answered / (admitted + shares.blocked))
    result = SteadyState(
        blocking_probability=jnp.minimum(shares.blocked, 1),
        wait_probability=jnp.minimum(shares.served + shares.abandoned, 1),
        abandon_probability=jnp.minimum(shares.abandoned, 1),
        service_level=service_level,
        virtual_wait_tail=jnp.minimum(shares.virtual_late, 1),
        mean_wait=jnp.where(endless, jnp.inf, service_time * shares.waited / jnp.where(admitted > 0, admitted, 1)),
        mean_wait_served=jnp.where(
            never_answered, jnp.inf, service_time * shares.waited_served / jnp.where(answered > 0, answered, 1)
        ),
        mean_queue=mean_queue,
        mean_in_system=mean_queue + carried,
        occupancy=jnp.where(servers > 0, jnp.minimum(carried / servers, 1), calls.astype(load.dtype)),
        error_bound=zero,
        status=zero,
    )
    result = jax.tree.map(flush, result)
    broken = jnp.isnan(sum(jax.tree.leaves(result)) + shares.error)
    bound = jnp.where(broken, jnp.inf, (shares.error + 32 * roundoff(load)) / over)
    status = first_status(
        (~valid, Status.INVALID),
        (unstable, Status.UNSTABLE),
        (shares.unfinished, Status.NOT_CONVERGED),
        (bound > 2 * rtol + (1e-8 if is_double(load) else 1e-2), Status.IMPRECISE),
    )
    return blank(dataclasses.replace(result, error_bound=bound, status=status), ~valid | shares.unfinished)


@functools.partial(jax.jit, static_argnames="service_level_definition")
def steady_state(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    patience: ArrayLike = jnp.inf,
    waiting_room: ArrayLike = jnp.inf,
    answer_within: ArrayLike = 0,
    service_level_definition: str = "offered",
    rtol: ArrayLike = 1e-10,
) -> SteadyState[Array]:
    """`bdq.steady_state`, traceable, in its input's dtype. Invalid input gives NaN and `Status.INVALID`."""
    definition = definition_code(service_level_definition)
    values = broadcast(arrival_rate, service_time, servers, patience, waiting_room, answer_within, definition, rtol)
    solver = functools.partial(solve, model=Model.of(patience, waiting_room))
    return elementwise(solver, lambda _: lambda scenario: solver(scenario.off_zero()))(Scenario(*values))
