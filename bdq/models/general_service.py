"""General service times, and percentiles of the wait."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from bdq.backends import general_service
from bdq.backends.batch import MAX_PROBABILITIES, Batch, Dtype
from bdq.backends.interface import BackendName
from bdq.cautions import caution
from bdq.models.inputs import COUNT, OnInvalid, check, checked_backend, choice, chosen_backend, exclude
from bdq_kernels._common.records import DeterministicService, SteadyState
from bdq_kernels._common.sizes import MAX_GENERAL_SERVERS as MAX_SERVERS

METHODS = ("auto", "two_moment", "exact")
MAX_EXACT_SERVERS = 500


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
        batch = exclude(batch, general & bad, message, on_invalid, scv=1.0)
    return batch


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
    backend: BackendName = "jax",
) -> SteadyState[np.ndarray]:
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
    arguments = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers}
    batch = check(arguments | {"answer_within": answer_within, "scv": scv}, on_invalid, dtype=dtype)
    batch = check_covered(batch, on_invalid, choice("method", method, METHODS))
    return general_service.mgc(batch, checked_backend(backend), exact=method == "exact")._labelled(batch.labels)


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
    backend: BackendName = "jax",
) -> np.ndarray:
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
    arguments = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers, "patience": patience}
    batch = check({"p": p, "scv": scv} | arguments, on_invalid, dtype=dtype)
    batch = check_covered(batch, on_invalid, choice("method", method, METHODS))
    batch = batch.with_values(
        conditional=bool(conditional), actual=choice("wait", wait, ("virtual", "actual")) == "actual"
    )
    if method != "exact" and np.any(batch.values["scv"] > 2):
        caution('the two-moment approximation is unreliable beyond scv=2; try method="exact"')
    return general_service.wait_percentile(batch, checked_backend(backend), exact=method == "exact")


def mdc(
    *,
    arrival_rate: ArrayLike,
    service_time: ArrayLike,
    servers: ArrayLike,
    states: int,
    dtype: Dtype = "float64",
    backend: BackendName = "jax",
) -> DeterministicService[np.ndarray]:
    """The first `states` state probabilities of M/D/c, and its two exponential tails. `mgc` has its other measures.

    >>> import bdq
    >>> bdq.mdc(arrival_rate=0.5, service_time=1, servers=1, states=3).distribution.round(4)
    array([0.5   , 0.3244, 0.1226])
    """
    rule = COUNT._replace(high=MAX_SERVERS, wording=f"a whole number up to {MAX_SERVERS:,}")
    arguments = {"arrival_rate": arrival_rate, "service_time": service_time, "servers": servers}
    batch = check(arguments, rules={"servers": rule}, dtype=dtype)

    most_states = MAX_PROBABILITIES / max(batch.size, 64)
    if not (isinstance(states, int | np.integer) and 1 <= states <= most_states):
        raise ValueError(
            f"states must be a whole number from 1, and at most {MAX_PROBABILITIES:,} over the whole batch"
        )
    return chosen_backend(backend).mdc(batch, states)._labelled(batch.labels)
