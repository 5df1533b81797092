"""Staffing a batch of whole days under a caller's `jit`: the floors, the search, and a check of each whole day."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bdq_kernels._common.demand import Nodes
from bdq_kernels._common.floors import OfferedLoad, floor_of, steady_demand_cv
from bdq_kernels._common.layout import CHAT, DAY_MODEL, Layout, with_shift_ends
from bdq_kernels._common.records import Staffing, Status
from bdq_kernels._common.targets import meets_targets, whole_people
from bdq_kernels._common.trials import MOST_REPAIRS, limits_of
from bdq_kernels._numerics.arrays import roundoff, zeros_of
from bdq_kernels._transient.demand import nodes_of, over_demand
from bdq_kernels._transient.interval import intervals_of
from bdq_kernels._transient.lanes import first_moment
from bdq_kernels._transient.search import Goal, Handover, staff_intervals
from bdq_kernels._transient.whole_days import Batch, Fields, by_tiles, solve_whole_days, without_invalid


def _offered_load(days: Batch) -> OfferedLoad:
    def through(opening: Array, interval: tuple[Array, Array]) -> tuple[Array, OfferedLoad]:
        offered = OfferedLoad.after(opening, *interval, jnp)
        return offered.closing, offered

    rate, service_time, length = (days.values[name].T for name in ("arrival_rate", "service_time", "interval"))
    offered = lax.scan(through, first_moment(days.p.T)[0], (rate * service_time, length / service_time))[1]
    return OfferedLoad(offered.mean.T, offered.closing.T)


def _floors(days: Batch, staff: Callable[..., Staffing[Array]]) -> tuple[Array, Array]:
    """With the status of each interval's stationary answer."""
    values, offered = days.values, _offered_load(days)
    rates = jnp.stack([values["arrival_rate"], offered.arrival_rate(values["service_time"], jnp)])
    steady = {name: x[None] for name, x in values.items() if name != "interval"} | {"arrival_rate": rates}
    if "demand_cv" in values:
        steady["demand_cv"] = steady_demand_cv(steady, jnp)
    found = staff(**steady)
    stationary, lagging = found.servers
    floor = floor_of(values, offered, stationary, lagging, jnp)
    return jnp.where(jnp.isnan(stationary), jnp.nan, floor), found.status[0]


def _with_servers(days: Batch, servers: Array, *more: str) -> Batch:
    values = days.values | {"servers": servers}
    return days._replace(values={name: values[name] for name in (*DAY_MODEL, *CHAT, *more) if name in values})


def _search(days: Batch, floor: Array, count: int, layout: Layout) -> Array:
    """A day that runs out of states keeps servers that may not do, and the check then finds out."""

    def in_tile(tile: tuple[Batch, Fields, Nodes | None]) -> Array:
        days, limits, nodes = tile
        model, p, _ = days.in_lanes()
        goal = Goal(model["servers"], {name: x.T[:, None] for name, x in limits.items()})
        later = model | {"servers": jnp.maximum(goal.floor, 1)}
        day = intervals_of(later, 0 * goal.floor[0], len(goal.floor) + layout.reach, layout, jnp)
        start = Handover.opening(p, 1 if nodes is None else count)
        return staff_intervals(start, day, goal, nodes, None, layout)[1][:, 0].T

    nodes = nodes_of(days.values["demand_cv"], count) if "demand_cv" in days.values else None
    queues = _with_servers(days, floor)
    valid = jnp.ones(len(floor), bool) if nodes is None else nodes.factors[:, 0] >= 0
    queues = queues.only(valid & queues.is_valid(layout))
    return by_tiles(in_tile, (queues, limits_of(days.values, jnp), nodes), layout)


def _checked(days: Batch, servers: Array, count: int, layout: Layout) -> Fields:
    """The whole day has the last word, as a trial looks only so far ahead. An interval that misses gains a server."""

    def judge(servers: Array) -> Fields:
        staffed = _with_servers(days, servers, "demand_cv")
        return over_demand(lambda certain: solve_whole_days(certain, layout), staffed, count) | {"servers": servers}

    def missed(fields: Fields) -> Array:
        return ~meets_targets(fields, days.values) & ~jnp.isnan(fields["service_level"])

    def repair(state: tuple[Array, Array, Fields]) -> tuple[Array, Array, Fields]:
        fields = judge(state[1])
        return state[0] + 1, state[1] + missed(fields).astype(servers.dtype), fields

    def going(state: tuple[Array, Array, Fields]) -> Array:
        return (state[0] == 0) | ((state[0] <= MOST_REPAIRS) & jnp.any(missed(state[2])))

    judge = jax.jit(judge)
    fields = lax.while_loop(going, repair, (jnp.int32(0), servers, zeros_of(judge.eval_shape(servers))))[2]
    return fields | {"status": jnp.where(missed(fields), jnp.int8(Status.NOT_CONVERGED), fields["status"])}


def staff_whole_days(
    days: Batch, staff: Callable[..., Staffing[Array]], nodes: int, trials: Layout, layout: Layout
) -> Fields:
    """`TransientStaffing`'s fields. `staff` finds the stationary answers, and `nodes` are for an uncertain demand."""
    floor, status = _floors(days, staff)
    has_floors = ~jnp.any(jnp.isnan(floor), axis=1, keepdims=True)
    servers = jnp.where(has_floors, _search(days, floor, nodes, trials), jnp.nan)

    fields = with_shift_ends(_checked(days, servers, nodes, layout), days.values["service_time"], layout)
    fields["servers"] = jnp.where(jnp.isnan(fields["service_level"]), jnp.nan, fields["servers"])
    fields["scheduled"] = whole_people(fields["servers"], days.values["shrinkage"], jnp, 2 * roundoff(floor))
    for failure in Status.NOT_CONVERGED, Status.UNREACHABLE, Status.INVALID:
        fields = without_invalid(fields, ~jnp.any(jnp.isnan(floor) & (status == int(failure)), axis=1), failure)
    return fields
