"""General service times, and percentiles of the wait."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bdq.models.engine import Fields, Kernel, run_groups, run_jax, run_reference
from bdq.models.inputs import COUNT, Backend, Batch, Dtype, OnInvalid, check, choice, settings
from bdq_kernels._records import DeterministicService, SteadyState
from bdq_kernels._sizes import fft_size, power_of_two, servers_within

METHODS = ("auto", "two_moment", "exact")
MAX_SERVERS = 10**6
MAX_EXACT_SERVERS = 500
MAX_PROBABILITIES = 10**8
_SIZES = np.array([512, 2048, 8192, fft_size(MAX_SERVERS)])


def check_covered(batch: Batch, on_invalid: str, method: str = "auto") -> Batch:
    """Refuse by name the combinations with `scv` that no model covers."""
    values, scv = batch.values, batch.values["scv"]
    general = scv != 1
    if not general.any():
        return batch
    servers = values.get("servers", np.zeros(()))
    exact, name = method == "exact", "general service (scv other than 1)"
    for bad, message in [
        (values.get("patience", math.inf) < math.inf, f"no model covers {name} with abandonment (a finite patience)"),
        (values.get("waiting_room", math.inf) < math.inf, f"no model covers {name} with a finite waiting_room"),
        (servers % 1 != 0, f"{name} needs whole servers"),
        (servers > MAX_SERVERS, f"general service is limited to {MAX_SERVERS:,} servers"),
        (exact & (scv > 0) & (scv < 0.5), 'method="exact" needs scv=0 or scv >= 0.5, which two phases can fit'),
        (exact & (scv > 0) & (servers > MAX_EXACT_SERVERS), f'method="exact" is limited to {MAX_EXACT_SERVERS} servers'),
    ]:  # fmt: skip
        batch = batch.without(general & bad, message, on_invalid, scv=1.0)
    return batch


def size_for(servers: NDArray[Any], scv: NDArray[Any]) -> NDArray[Any]:
    """The FFT that each element needs, from a few sizes; 0 where service is exponential."""
    index = np.searchsorted([servers_within(size) for size in _SIZES], servers)
    return np.where(scv != 1, _SIZES[np.minimum(index, len(_SIZES) - 1)], 0)


def fft_kernel(function: Any, size: int, *more: Any) -> Kernel:
    return Kernel(function, max(16384 // size, 1), 16).given(size, *more)


def _mgc_tile(size: int, dtype: Any, scv: Any, **model: Any) -> Fields:
    from bdq_kernels._general_service import plain_scenario, solve_general

    return solve_general(plain_scenario(**model), scv=scv, size=size, dtype=dtype).to_dict()


def _percentile_tile(size: int, abandons: bool, dtype: Any, **tile: Any) -> Fields:
    from bdq_kernels._percentile import percentile, plain_scenario

    p, scv, patience, conditional, actual = (
        tile.pop(name) for name in ("p", "scv", "patience", "conditional", "actual")
    )
    scenario = plain_scenario(**tile, answer_within=0 * p)._replace(patience=patience)
    how: Any = {"abandons": abandons, "size": size or None, "dtype": dtype}
    return {"value": percentile(p, scenario, scv, conditional != 0, actual != 0, **how)}


def _groups(batch: Batch, method: str, backend: str) -> NDArray[Any]:
    """The FFT size of each element, or −1 for those that SciPy solves."""
    scv = batch.values["scv"]
    by_scipy = (backend == "reference") | ((method == "exact") & (scv != 0) & (scv != 1))
    return np.where(by_scipy, -1, size_for(batch.values["servers"], scv))


def mgc(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    scv: ArrayLike,
    answer_within: ArrayLike = 0,
    method: str = "auto",
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> SteadyState[NDArray[Any]]:
    """M/G/c: the steady state when service times have the squared coefficient of variation `scv`.

    `scv=0` (constant) and `scv=1` (exponential) are always exact. For any other, "auto" and "two_moment" mix those two:
    W ≈ (1 − scv) W_constant + scv W_exponential, for the mean wait and for each percentile, which is inverted for the
    service level. The status is then APPROXIMATE, or EXTRAPOLATED beyond `scv=2`, and `error_bound` is infinite.

    "exact" solves a two-phase service time with that `scv` >= 0.5, by SciPy on either backend: Erlang-2 at 0.5, two
    exponentials in series up to 1, and the hyperexponential with balanced means above.

    >>> import bdq
    >>> print(bdq.mgc(arrival_rate=270, service_time=1, servers=300, scv=0).mean_wait.round(6))
    0.000987
    """
    dtype, backend = settings(dtype, backend)
    arguments = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers}
    batch = check(arguments | {"answer_within": answer_within, "scv": scv}, on_invalid)
    batch = check_covered(batch, on_invalid, choice("method", method, METHODS))

    def run(size: int, group: Batch) -> Fields:
        if size > 0:
            return run_jax(fft_kernel(_mgc_tile, size), group, dtype)
        if size == 0:
            from bdq.models.steady import steady_state

            model: Any = {name: np.broadcast_to(x, group.shape) for name, x in group.values.items() if name != "scv"}
            return steady_state(**model, dtype=dtype).to_dict()
        from bdq.reference._general_service import solve_general

        return run_reference(
            functools.partial(solve_general, exact=method == "exact"), SteadyState.names(), group, dtype
        )

    return SteadyState(**run_groups(run, _groups(batch, method, backend), batch))


def wait_percentile(
    p: ArrayLike,
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    patience: ArrayLike = math.inf,
    scv: ArrayLike = 1,
    conditional: bool = False,
    method: str = "auto",
    wait: str = "virtual",
    on_invalid: OnInvalid = "raise",
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> NDArray[Any]:
    """The wait that a share `p` of calls do not exceed, in Erlang C, Erlang A or M/G/c. It is infinite if unstable.

    **For an `scv` other than 0 or 1 this is the two-moment approximation of `mgc`**, unless `method="exact"`.

    Args:
        conditional: count only the calls that must wait.
        wait: with abandonment, "virtual" is the wait of a caller who never hangs up, as in `virtual_wait_tail`;
            "actual" is the time in queue until answered or gone, as in `mean_wait`.

    >>> import bdq
    >>> bdq.wait_percentile([0.5, 0.9], arrival_rate=4, service_time=1, servers=5, scv=0.5, conditional=True).round(3)
    array([0.556, 1.732])
    """
    dtype, backend = settings(dtype, backend)
    arguments = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers, "patience": patience}
    batch = check({"p": p, "scv": scv} | arguments, on_invalid)
    batch = check_covered(batch, on_invalid, choice("method", method, METHODS))
    batch = batch.with_values(
        conditional=bool(conditional), actual=choice("wait", wait, ("virtual", "actual")) == "actual"
    )
    if method != "exact" and np.any(batch.values["scv"] > 2):
        warnings.warn('the two-moment approximation is unreliable beyond scv=2; try method="exact"', stacklevel=2)

    def run(size: int, group: Batch) -> Fields:
        if size > 0:
            return run_jax(fft_kernel(_percentile_tile, size, False), group, dtype)
        if size == 0:
            abandons = bool(np.any(group.values["patience"] < math.inf))
            return run_jax(Kernel(_percentile_tile, 128, 32).given(0, abandons), group, dtype)
        from bdq.reference._general_service import percentile

        return run_reference(
            lambda **one: {"value": percentile(**one, exact=method == "exact")}, ["value"], group, dtype
        )

    return run_groups(run, _groups(batch, method, backend), batch)["value"]


def _mdc_tile(size: int, states: int, dtype: Any, **model: Any) -> Fields:
    from bdq_kernels._general_service import plain_scenario, solve_constant

    return solve_constant(plain_scenario(**model, answer_within=0 * model["servers"]), states, size, dtype).to_dict()


def mdc(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    states: int,
    dtype: Dtype = "float64",
    backend: Backend = "jax",
) -> DeterministicService[NDArray[Any]]:
    """The first `states` state probabilities of M/D/c, and its two exponential tails. `mgc` has its other measures.

    >>> import bdq
    >>> bdq.mdc(arrival_rate=0.5, service_time=1, servers=1, states=3).distribution.round(4)
    array([0.5   , 0.3244, 0.1226])
    """
    dtype, backend = settings(dtype, backend)
    most = COUNT._replace(high=MAX_SERVERS, wording=f"a whole number up to {MAX_SERVERS:,}")
    batch = check(
        {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers}, rules={"servers": most}
    )
    if not (
        isinstance(states, int | np.integer) and 1 <= states <= MAX_PROBABILITIES / max(math.prod(batch.shape), 64)
    ):
        raise ValueError(
            f"states must be a whole number from 1, and at most {MAX_PROBABILITIES:,} over the whole batch"
        )
    if backend == "reference":
        from bdq.reference._general_service import solve_constant

        fields = run_reference(functools.partial(solve_constant, states), DeterministicService.names(), batch, dtype)
    else:
        size = int(size_for(batch.values["servers"].max(initial=0), np.zeros(())))
        fields = run_jax(Kernel(_mdc_tile, 2, 4).given(size, power_of_two(max(states, 256))), batch, dtype)
    return DeterministicService(**fields | {"distribution": fields["distribution"][..., :states]})
