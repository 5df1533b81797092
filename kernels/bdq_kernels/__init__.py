"""bdq's models in pure JAX, for your own `jit`, `vmap` and `grad`.

The functions take the arguments of their namesakes in `bdq` and follow their input's dtype. They cannot raise on a
traced value, so invalid input gives NaN and `Status.INVALID`. JAX is imported when a function is first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bdq_kernels._records import Status

if TYPE_CHECKING:
    from bdq_kernels import qed
    from bdq_kernels._birth_death import birth_death
    from bdq_kernels._erlang import erlang_b, erlang_c
    from bdq_kernels._general_service import mdc, mgc
    from bdq_kernels._percentile import wait_percentile
    from bdq_kernels._staff import max_traffic, staff
    from bdq_kernels._steady import steady_state
    from bdq_kernels._transient.api import transient

__all__ = [
    "Status",
    "birth_death",
    "erlang_b",
    "erlang_c",
    "max_traffic",
    "mdc",
    "mgc",
    "qed",
    "staff",
    "steady_state",
    "transient",
    "wait_percentile",
]

_HOMES = {
    "birth_death": "_birth_death",
    "erlang_b": "_erlang",
    "erlang_c": "_erlang",
    "max_traffic": "_staff",
    "mdc": "_general_service",
    "mgc": "_general_service",
    "staff": "_staff",
    "steady_state": "_steady",
    "transient": "_transient.api",
    "wait_percentile": "_percentile",
}


def __getattr__(name: str) -> Any:
    if name == "qed":
        return importlib.import_module(f"{__name__}.qed")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
