"""What a backend is given: checked arguments as float64 arrays, for a batch of scenarios or of days."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq_kernels._common.chat import in_places
from bdq_kernels._common.layout import CHAT, DAY_MODEL, Layout
from bdq_kernels._common.records import Labels, Status

Floats = NDArray[np.float64]
Dtype = Literal["float64", "float32"]
Columns = dict[str, np.ndarray]
"""A result's fields by name, while they are being filled in."""

EXTRAS = {"demand_cv": 0, "concurrency": 1, "slowdown": 0, "redial": 0}
"""The arguments that add a part to a model, and the values at which they do not. Then a batch may leave them out."""

MAX_PROBABILITIES = 10**8  # in the distributions of one steady-state batch
_WHEN_INVALID = {"status": Status.INVALID, "l": 0, "u": 0}  # the fields that cannot hold NaN


class Batch(NamedTuple):
    """The `values` broadcast to `shape`. `invalid` marks the elements that were let through as bad."""

    values: dict[str, Floats]
    shape: tuple[int, ...]
    dtype: Dtype = "float64"  # to work in
    invalid: NDArray[np.bool_] | None = None
    labels: Labels | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def with_values(self, **more: ArrayLike) -> Batch:
        return self._replace(values=self.values | {name: np.asarray(value, float) for name, value in more.items()})

    def without(self, *names: str) -> Batch:
        return self._replace(values={name: array for name, array in self.values.items() if name not in names})

    def flat(self) -> dict[str, Floats]:
        """Each argument as a single value, or with one for each element."""
        return {
            name: array.reshape(()) if array.size == 1 else np.broadcast_to(array, self.shape).reshape(-1)
            for name, array in self.values.items()
        }

    def take(self, chosen: np.ndarray) -> Batch:
        """The elements at these flat positions."""
        return Batch({name: x[chosen] if x.ndim else x for name, x in self.flat().items()}, chosen.shape, self.dtype)

    def with_some_redone(self, columns: Columns, chosen: np.ndarray, run: Callable[[Batch], Columns]) -> Columns:
        """The batch's `columns`, with the results of `run` at the `chosen` flat positions."""
        if not len(chosen):
            return columns
        flat = {name: np.asarray(x).reshape(-1) for name, x in columns.items()}
        for name, x in run(self.take(chosen)).items():
            flat[name][chosen] = x
        return self.shaped(flat)

    def shaped(self, flat: Mapping[str, np.ndarray]) -> Columns:
        """Flat results in the batch's shape, with NumPy scalars for scalar input, and the invalid elements marked."""
        columns = {name: array.reshape((*self.shape, *array.shape[1:])) for name, array in flat.items()}
        if self.invalid is not None:
            for name, array in columns.items():
                array[self.invalid] = _WHEN_INVALID.get(name, np.nan)
        return {name: array[()] for name, array in columns.items()}


@np.errstate(over="ignore")
def narrowed(columns: Columns) -> Columns:
    """Results in float64 as float32. A count of people that float32 cannot hold is IMPRECISE."""
    narrow = {name: x.astype(np.float32) if x.dtype == np.float64 else x for name, x in columns.items()}
    if "error_bound" in narrow:
        narrow["error_bound"] = narrow["error_bound"] + np.finfo(np.float32).eps
    if "scheduled" in narrow:
        narrow["status"] = np.where(columns["scheduled"] > 2**24, np.int8(Status.IMPRECISE), narrow["status"])
    return narrow


def by_group(run: Callable[[int, Batch], Columns], keys: np.ndarray, batch: Batch) -> Columns:
    """Call `run(key, part)` on the elements that share each key, for batches that mix methods."""
    distinct = np.unique(keys).tolist() or [0]
    if len(distinct) == 1:
        return run(distinct[0], batch)

    keys = np.broadcast_to(keys, batch.shape).ravel()
    results: Columns = {}
    for key in distinct:
        chosen = np.flatnonzero(keys == key)
        for name, x in run(key, batch.take(chosen)).items():
            results.setdefault(name, np.empty(len(keys), x.dtype))[chosen] = x
    return batch.shaped(results)


def states_to_keep(highest: np.ndarray) -> int:
    """The length of distributions that reach each element's `highest` state."""
    states = int(highest.max(initial=0)) + 1
    if states * highest.size > MAX_PROBABILITIES:
        raise ValueError(
            f"keep_distribution needs {states * highest.size:,} numbers; the limit is {MAX_PROBABILITIES:,}"
        )
    return states


class Days(NamedTuple):
    """Checked days, one to a row. A shorter day is padded with copies of its last interval that have a length of 0."""

    values: dict[str, Floats]
    initial: Floats  # a column of counts, or a distribution in each row
    counted: bool
    shape: tuple[int, ...]  # of the batch
    dtype: Dtype
    labels: Labels | None = None
    before: Floats | None = None  # the places on duty as each day starts, if not those of its first interval
    unsolved: int = 0  # intervals at the end that are there only for waiting calls to see
    slack: Floats | None = None  # the factor by which each day may loosen `tol`

    @property
    def size(self) -> int:
        return len(self.initial)

    @property
    def solved(self) -> int:
        return self.values["interval"].shape[1] - self.unsolved

    def take(self, rows: np.ndarray) -> Days:
        return self._replace(
            values={name: array[rows] for name, array in self.values.items()},
            initial=self.initial[rows],
            shape=rows.shape,
            before=None if self.before is None else self.before[rows],
            slack=None if self.slack is None else self.slack[rows],
        )

    def with_values(self, **more: Floats) -> Days:
        return self._replace(values=self.values | more)

    def counts(self) -> np.ndarray:
        """Of each day's intervals, without its padding."""
        return np.count_nonzero(self.values["interval"], axis=1)

    def model(self) -> Days:
        """With only what a kernel takes."""
        return self._replace(values={name: self.values[name] for name in (*DAY_MODEL, *CHAT) if name in self.values})

    def in_places(self) -> Days:
        """Roughly the same days without chats: each place is a server, at the speed of a full house."""
        return self._replace(values={name: x for name, x in in_places(self.values).items() if name not in CHAT})

    def per_server(self) -> Floats:
        """The places of one server, in each interval."""
        return np.broadcast_to(self.values.get("concurrency", 1.0), self.values["interval"].shape)

    def servers_before(self) -> Floats:
        return self.values["servers"][:, 0] * self.per_server()[:, 0] if self.before is None else self.before

    def highest_start(self) -> Floats:
        if self.counted:
            return self.initial[:, 0]
        return self.initial.shape[1] - 1.0 - np.argmax(self.initial[:, ::-1] > 0, axis=1)

    def starts(self) -> Floats:
        """The distribution of the calls present, in a row for each day."""
        n = np.arange(int(self.highest_start().max()) + 1)
        if self.counted:
            return (n == self.initial).astype(float)
        return self.initial[:, : len(n)] / self.initial.sum(axis=1, keepdims=True)

    def shaped(self, columns: Columns) -> Columns:
        return {name: array.reshape((*self.shape, *array.shape[1:])) for name, array in columns.items()}


def with_states(p: Floats, states: int) -> Floats:
    return p if p.shape[1] >= states else np.pad(p, [(0, 0), (0, states - p.shape[1])])


def stacked(parts: list[Floats]) -> Floats:
    """Rows of distributions, with as many states as any has."""
    states = max(part.shape[1] for part in parts)
    return np.concatenate([with_states(part, states) for part in parts])


Advance = Callable[[int], None]
"""Is told of each so many intervals that are done."""

DaySolver = Callable[[Days, float, Layout, Advance], Columns]
"""Of a tile of days and `tol`: `Transient`'s fields and, with the shares, the calls `displaced` by a change of shift."""


def no_progress(_: int) -> None:
    pass
