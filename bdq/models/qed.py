"""The functions of `bdq.qed`."""

from __future__ import annotations

import math
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.backends.batch import Batch, Dtype
from bdq.backends.interface import Backend, BackendName
from bdq.models import inputs
from bdq_kernels._common.records import Periods


class _How(TypedDict, total=False):
    dtype: Dtype
    backend: BackendName


_SIGNED = inputs.Rule(-inputs.LARGEST, inputs.LARGEST, "a finite number")
_RULES = {"x": _SIGNED, "beta": _SIGNED, "impatience": inputs.FINITE, "value": inputs.FINITE}


def _limit(name: str, how: _How, rules: dict[str, inputs.Rule] | None = None, **values: ArrayLike) -> np.ndarray:
    backend, batch = _check(values, _RULES | (rules or {}), **how)
    return backend.limit(batch, name)


def _check(
    values: dict[str, ArrayLike], rules: dict[str, inputs.Rule], dtype: Dtype = "float64", backend: BackendName = "jax"
) -> tuple[Backend, Batch]:
    batch = inputs.check(values, rules=rules, dtype=dtype)
    return inputs.chosen_backend(backend), batch


def hazard(x: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """h(x) = φ(x) / (1 − Φ(x)), the hazard rate of the standard normal."""
    return _limit("hazard", how, x=x)


def jagerman(beta: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The limit of √N × Erlang B: h(−β) (Jagerman, 1974)."""
    return _limit("jagerman", how, beta=beta)


def halfin_whitt(beta: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The limit of Erlang C: 1 / (1 + β / h(−β)), or 1 if β <= 0 (Halfin and Whitt, 1981)."""
    return _limit("halfin_whitt", how, beta=beta)


def garnett(beta: ArrayLike, impatience: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The limit of P(wait) in Erlang A: 1 / (1 + √impatience h(δ) / h(−β)), with δ = β / √impatience.

    Garnett, Mandelbaum and Reiman, 2002. An impatience of 0 gives `halfin_whitt`.
    """
    return _limit("garnett", how, beta=beta, impatience=impatience)


def abandonment(beta: ArrayLike, impatience: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The limit of √N × P(abandon): garnett × √impatience × (h(δ) − δ)."""
    return _limit("abandonment", how, beta=beta, impatience=impatience)


def mean_wait(beta: ArrayLike, impatience: ArrayLike = 0, **how: Unpack[_How]) -> np.ndarray:
    """The limit of √N × the mean wait in service times: abandonment / impatience, or halfin_whitt / β."""
    return _limit("mean_wait", how, beta=beta, impatience=impatience)


def idleness(beta: ArrayLike, impatience: ArrayLike = 0, **how: Unpack[_How]) -> np.ndarray:
    """The limit of √N × (1 − occupancy): β + abandonment."""
    return _limit("idleness", how, beta=beta, impatience=impatience)


def inverse_jagerman(value: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The β at which `jagerman` is `value`."""
    return _limit("inverse_jagerman", how, value=value)


def inverse_halfin_whitt(value: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The β at which the share that waits is `value`, without abandonment."""
    return _limit("inverse_halfin_whitt", how, {"value": inputs.SHARE}, value=value)


def inverse_garnett(value: ArrayLike, impatience: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The β at which the share that waits is `value`."""
    return _limit("inverse_garnett", how, {"value": inputs.SHARE}, value=value, impatience=impatience)


def inverse_abandonment(value: ArrayLike, impatience: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """The β at which `abandonment` is `value`."""
    return _limit("inverse_abandonment", how, {"impatience": inputs.POSITIVE}, value=value, impatience=impatience)


def inverse_mean_wait(value: ArrayLike, impatience: ArrayLike = 0, **how: Unpack[_How]) -> np.ndarray:
    """The β at which `mean_wait` is `value`."""
    return _limit("inverse_mean_wait", how, value=value, impatience=impatience)


def inverse_idleness(value: ArrayLike, impatience: ArrayLike = 0, **how: Unpack[_How]) -> np.ndarray:
    """The β at which `idleness` is `value`."""
    return _limit("inverse_idleness", how, value=value, impatience=impatience)


def square_root_staffing(load: ArrayLike, beta: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """R + β√R servers, not rounded and never negative. Take β from one of the inverses."""
    return _limit("square_root_staffing", how, {"beta": inputs.REAL}, load=load, beta=beta)


def service_grade(servers: ArrayLike, load: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """β = (N − R) / √R."""
    return _limit("service_grade", how, servers=servers, load=load)


def wait_probability_lower_bound(servers: ArrayLike, load: ArrayLike, **how: Unpack[_How]) -> np.ndarray:
    """`halfin_whitt` at this system's β, which is below its Erlang C at any size (D'Auria's Theorem 1)."""
    return _limit("wait_probability_lower_bound", how, servers=servers, load=load)


def regime(servers: ArrayLike, load: ArrayLike, impatience: ArrayLike = 0, **how: Unpack[_How]) -> NDArray[np.str_]:
    """Which regime a system is in: "efficiency-driven", "QED" or "quality-driven".

    In the limit these are a share that waits of 1, between, and 0. For a finite system the lines are a convention:
    bdq draws them where `garnett` is 0.9 and 0.1.
    """
    values = inputs.check({"servers": servers, "load": load, "impatience": impatience}, rules=_RULES).values
    beta = np.minimum(service_grade(values["servers"], values["load"], **how), 60)
    waits = garnett(beta, values["impatience"], **how)
    return np.select([waits > 0.9, waits < 0.1], ["efficiency-driven", "quality-driven"], "QED")[()]


def periods(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    patience: ArrayLike = math.inf,
    **how: Unpack[_How],
) -> Periods[np.ndarray]:
    """The exact mean lengths of the spells with a server idle and with all busy, and P(wait) = busy / (idle + busy).

    The idle period is 1 / (λ B(N − 1, R)). The busy period is 1 / (N μ P(no queue | all busy)).
    """
    values = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers, "patience": patience}
    rules = dict.fromkeys(values, inputs.POSITIVE) | {"patience": inputs.Rule(inputs.SMALLEST, math.inf, "above 0")}
    backend, batch = _check(values, rules, **how)
    return backend.periods(batch)._labelled(batch.labels)
