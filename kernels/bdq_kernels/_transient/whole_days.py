"""A batch of whole days under a caller's `jit`: dealing them into tiles of lanes, and the fields of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from bdq_kernels._common.chat import in_places
from bdq_kernels._common.layout import BURAK, MAX_EVENTS, Layout, lanes_on_cpu
from bdq_kernels._common.records import Status
from bdq_kernels._numerics.arrays import blank, finite_nonnegative, roundoff
from bdq_kernels._numerics.xla import is_on_cpu
from bdq_kernels._transient.day import Progress, solve_intervals
from bdq_kernels._transient.interval import Interval, intervals_of
from bdq_kernels._transient.lanes import row, scan_first, states_of, total
from bdq_kernels._transient.ledger import Ledger, Tolerances
from bdq_kernels._transient.results import measures

T = TypeVar("T")
Fields = dict[str, Array]


class Batch(NamedTuple):
    """Days, one to a row."""

    values: Fields  # [days, intervals]
    p: Array  # [days, states], as each opens
    tol: Array  # [days]

    @classmethod
    def of(cls, values: Mapping[str, Array], initial: Array, tol: Array, states: int) -> tuple[Batch, list[int]]:
        """From arguments that broadcast. It also returns the shape of the batch."""
        if initial.ndim == 0 or (initial.ndim > 1 and initial.shape[-1] == 1):
            count = jnp.atleast_1d(initial)
            p = (jnp.arange(states, dtype=tol.dtype).reshape((1,) * (count.ndim - 1) + (-1,)) == count).astype(
                tol.dtype
            )
        else:
            p = jnp.pad(initial, [(0, 0)] * (initial.ndim - 1) + [(0, states - initial.shape[-1])])
        *shape, size = jnp.broadcast_shapes((*p.shape[:-1], 1), *(x.shape for x in values.values()))

        def as_rows(x: Array, length: int) -> Array:
            return jnp.broadcast_to(x, (*shape, length)).reshape(-1, length)

        rows = {name: as_rows(x, size) for name, x in values.items()}
        return cls(rows, as_rows(p, states), jnp.broadcast_to(tol, math.prod(shape))), shape

    def is_valid(self, layout: Layout) -> Array:
        """For each day."""
        values, p, tol = self
        servers, room, service_time = values["servers"], values["waiting_room"], values["service_time"]
        events = (values["arrival_rate"] + servers / service_time) * values["interval"]
        whole = (servers == jnp.floor(servers)) & (room == jnp.floor(room)) & (room >= 0)
        times = values["interval"], values["answer_within"], service_time, 1 / service_time, 1 / values["patience"]

        valid = finite_nonnegative(values["arrival_rate"], servers, *times) & (values["interval"] > 0)
        valid = valid & whole & (events <= MAX_EVENTS)
        if "concurrency" in values:
            valid &= finite_nonnegative(values["concurrency"] - 1, values["slowdown"]) & (
                values["concurrency"] % 1 == 0
            )
        if layout.method in BURAK:
            valid = valid & (in_places(values)["servers"] + room < layout.states - 1)
        return jnp.all(valid, axis=1) & (tol > 0) & jnp.all(p >= 0, axis=1) & (jnp.abs(total(p.T)[0] - 1) < 1e-5)

    def only(self, valid: Array) -> Batch:
        """The other days are given no time, and so hold up none."""
        values = {name: jnp.where(valid[:, None], x, 0 if name == "interval" else 1) for name, x in self.values.items()}
        p = jnp.where(valid[None], self.p.T, (states_of(self.p.T) == 0).astype(self.p.dtype))
        return Batch(values, (p / total(p)).T, jnp.where(valid, self.tol, 1))

    def in_lanes(self) -> tuple[Fields, Array, Array]:
        return {name: x.T[:, None] for name, x in self.values.items()}, self.p.T, self.tol[None, None]


def by_tiles(solve: Callable[[T], Any], days: T, layout: Layout) -> Any:
    """`solve(days)`, for records with a row for each day. A CPU takes as many at a time as keep their vectors in cache."""
    count = len(jax.tree.leaves(days)[0])
    tiles = max(round(count / lanes_on_cpu(layout.states)), 1) if is_on_cpu() else 1
    if count == 1 or (tiles == 1 and layout.smooth):  # one loop fewer to trace
        return solve(days)
    lanes = math.ceil(count / tiles)
    dealt = np.minimum(np.arange(math.ceil(count / lanes) * lanes), count - 1).reshape(-1, lanes)

    each = jax.tree.map(lambda field: field[dealt], days)
    trips = None if layout.smooth else lax.optimization_barrier(jnp.int32(len(dealt)))  # only a gradient needs a `scan`
    solved = scan_first(lambda _, k: (None, solve(row(each, k))), None, len(dealt), trips)[1]
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:count], solved)


def mapped_as_one_batch(solve: Callable[[Batch], Fields]) -> Callable[[Batch], Fields]:
    """Under a caller's `vmap`, the days of all the calls share the tiles."""
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    def together(size: int, batched: Sequence[Batch], days: Batch) -> tuple[Fields, dict[str, bool]]:
        def as_rows(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, *x.shape[2:])

        fields = wrapped(jax.tree.map(as_rows, days, batched[0]))
        return {name: x.reshape(size, -1, *x.shape[1:]) for name, x in fields.items()}, dict.fromkeys(fields, True)

    return wrapped


def _sees_too_little(day: Interval, count: int, layout: Layout) -> Array:
    """Whether a threshold reaches past the lookahead, which may have been guessed."""
    ends, furthest = jnp.cumsum(day.length, axis=0), slice(layout.lookahead, layout.lookahead + count)
    short = ends[furthest] - ends[:count] < day.within[:count] * (1 - 1e-6)
    return short & (np.arange(len(ends))[furthest] < count - 1)[:, None, None]


def _solve_tile(tile: Batch, layout: Layout) -> Fields:
    model, p, tol = tile.in_lanes()
    count = len(model["interval"])
    padded = intervals_of(model, in_places(model)["servers"][0], count + layout.lookahead, layout, jnp)
    day = padded.at(slice(count))
    tolerances = lax.stop_gradient(Tolerances.over(day.length, day.events, tol, roundoff(p), layout, jnp))

    solved = solve_intervals(Progress(p, Ledger.blank(jnp.zeros_like(p[:1]))), padded, tolerances, None, layout)[1]
    fields = measures(solved, day, tol, layout, roundoff(p), jnp)
    if layout.shares:
        too_little = _sees_too_little(padded, count, layout)
        fields["status"] = jnp.where(too_little, jnp.int8(Status.NOT_CONVERGED), fields["status"])

    fields = {name: x[:, 0].T for name, x in fields.items()}
    if solved.closing.distribution is not None:
        fields["distribution"] = blank(solved.closing.distribution, solved.closing.fault != 0).transpose(2, 0, 1)
    return fields


def without_invalid(fields: Fields, valid: Array, status: Status = Status.INVALID) -> Fields:
    """With NaN and this status in every day that is not `valid`."""
    blanked = {name: blank(x, ~valid.reshape(-1, *[1] * (x.ndim - 1))) for name, x in fields.items()}
    return blanked | {"status": jnp.where(valid[:, None], fields["status"], jnp.int8(status))}


def solve_whole_days(days: Batch, layout: Layout) -> Fields:
    """What `measures` gives and any distribution, with a row for each day."""
    valid = days.is_valid(layout)
    return without_invalid(by_tiles(lambda tile: _solve_tile(tile, layout), days.only(valid), layout), valid)
