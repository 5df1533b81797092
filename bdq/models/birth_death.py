"""Any birth-death process, from users' own rate functions."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.engine import Fields, Kernel, run_jax, run_reference
from bdq.models.inputs import COUNT, REAL, ROOM, Backend, Batch, Dtype, OnInvalid, check, choice, settings
from bdq_kernels._records import BirthDeath, Status
from bdq_kernels._tail_bounds import Problem, Rate, make_problem

MAX_DISTRIBUTION = 10**8
_OWN = ("center", "max_state", "rtol")


@functools.lru_cache(maxsize=32)
def _kernel(problem: Problem) -> Kernel:
    def tile(dtype: Any, **values: Any) -> Fields:
        from bdq_kernels._birth_death import solve

        values = {name: value.astype(dtype) for name, value in values.items()}
        center, max_state, rtol = (values.pop(name) for name in _OWN)
        return solve(problem, values, center, max_state, rtol).to_dict()

    return Kernel(tile, 64, 16)


def _distributions(problem: Problem, batch: Batch, fields: Fields, dtype: str) -> NDArray[Any]:
    """The conditional probabilities on each element's range of states, padded with zeros."""
    import jax

    values = {name: np.broadcast_to(array, batch.shape)[..., None] for name, array in batch.values.items()}
    center = values["center"]
    lowest, highest = center - fields["l"][..., None], center + fields["u"][..., None]
    n = np.arange(_states(highest), dtype=float)
    parameters = {name: array for name, array in values.items() if name not in _OWN}
    with jax.enable_x64(), np.errstate(all="ignore"):
        ratios = np.asarray(problem.birth(n - 1, **parameters)) / np.asarray(problem.death(n, **parameters))
        logs = np.cumsum(np.where((n > lowest) & (n <= highest), np.log(ratios), 0), axis=-1)
        weights = np.where((n >= lowest) & (n <= highest), np.exp(logs - logs.max(axis=-1, keepdims=True)), 0)
    return (weights / weights.sum(axis=-1, keepdims=True)).astype(dtype)


def _states(highest: NDArray[Any]) -> int:
    states = int(highest.max(initial=0)) + 1
    if states * highest.size > MAX_DISTRIBUTION:
        raise ValueError(
            f"keep_distribution needs {states * highest.size:,} numbers; the limit is {MAX_DISTRIBUTION:,}"
        )
    return states


def _solve_plainly(problem: Problem, batch: Batch, dtype: str, keep_distribution: bool) -> Fields:
    from bdq.reference._general import solve

    kept = []

    def one(center: float, max_state: float, rtol: float, **parameters: float) -> Fields:
        try:
            result = solve(problem, parameters, int(center), max_state, rtol, keep_distribution)
        except ValueError:
            result = BirthDeath(value=math.nan, error_bound=math.nan, l=0, u=0, status=Status.INVALID)
        kept.append(np.full(1, np.nan) if result.distribution is None else result.distribution)
        return result.to_dict()

    fields = run_reference(one, ("value", "error_bound", "l", "u", "status"), batch, dtype)
    if keep_distribution:
        states = _states(np.array([len(p) - 1 for p in kept]))
        padded = [np.pad(p, (0, states - len(p))) for p in kept]
        fields["distribution"] = np.array(padded, dtype).reshape(*batch.shape, states)
    return fields | {name: fields[name].astype(np.int32) for name in "lu"}


def birth_death(
    birth: Rate,
    death: Rate,
    f: Rate | None = None,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    center: ArrayLike = 0,
    max_state: ArrayLike = math.inf,
    f_bound: float | Sequence[float] | None = None,
    down_ratio: Rate | float | None = None,
    up_ratio: Rate | float | None = None,
    rtol: ArrayLike = 1e-10,
    max_steps: int = 1_000_000,
    keep_distribution: bool = False,
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> BirthDeath[NDArray[Any]]:
    """E[f(N)] in the steady state of any birth-death process, by Ingolfsson and Tang's Figure 1.

    Args:
        birth, death: `rate(n, **parameters)` out of state n, written with `jax.numpy`. A birth rate of 0 ends it.
        f: `f(n, **parameters)`, never negative. The default is n.
        parameters: named arrays, which broadcast to make the batch.
        center: the state to start from. Near the bulk of the distribution is fastest; any state is as accurate.
        max_state: the last state, if there is one.
        f_bound: (d0, d1, d2) with f(n) <= d0 + d1 n + d2 n², needed with `f`. Later terms may be left out.
        down_ratio, up_ratio: a number, or `bound(n, **parameters)`, that bounds π(m−1)/π(m) for all m <= n, and
            π(m+1)/π(m) for all m >= n. **Without them, `error_bound` assumes that those ratios never rise again further
            out in their tail.** That holds for the Erlang, Engset and balking queues, and fails with two peaks.
        max_steps: after this many states the status is NOT_CONVERGED, as it is for a process with no steady state.
        keep_distribution: also return P(N = n), n = 0, 1, ..., on the last axis; 0 outside the states summed.
        on_invalid: whether a negative rate, or an f outside its bound, raises or gives `Status.INVALID`.

    Ten machines that each fail at the rate 0.1 share two repairers (Engset's model); how many are down?

    >>> import bdq, jax.numpy as jnp
    >>> down = bdq.birth_death(lambda n, crew: 0.1 * (10 - n), lambda n, crew: jnp.minimum(n, crew),
    ...                        parameters={"crew": [1, 2]})
    >>> down.value.round(3)
    array([2.146, 1.039])
    """
    dtype, backend = settings(dtype, backend)
    choice("on_invalid", on_invalid, ("raise", "nan"))
    parameters = dict(parameters or {})
    for name in parameters.keys() & {*_OWN, "dtype"}:
        raise ValueError(f"a parameter cannot be called {name!r}")
    ratios = {"down_ratio": down_ratio, "up_ratio": up_ratio}
    problem = make_problem(birth, death, f, f_bound=f_bound, max_steps=max_steps, **ratios)
    rules = dict.fromkeys(parameters, REAL) | {"center": COUNT, "max_state": ROOM}
    batch = check({"center": center, "max_state": max_state, "rtol": rtol, **parameters}, on_invalid, rules)
    if backend == "reference":
        fields = _solve_plainly(problem, batch, dtype, keep_distribution)
    else:
        fields = run_jax(_kernel(problem), batch, dtype)
        if keep_distribution:
            fields["distribution"] = _distributions(problem, batch, fields, dtype)
    invalid = np.argwhere(np.atleast_1d(fields["status"] == Status.INVALID))
    if on_invalid == "raise" and len(invalid):
        raise ValueError(
            f"the process at index {', '.join(map(str, invalid[0]))} is invalid: rates must be finite and 0 or more, "
            "center must be a state that it keeps returning to, and f must lie between 0 and f_bound"
        )
    return BirthDeath(**fields)
