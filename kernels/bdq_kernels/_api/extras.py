"""The arguments that add a part to a model. One that is left at its default adds nothing to the kernel."""

from __future__ import annotations

from jax.typing import ArrayLike


def _is_default(value: ArrayLike, default: int) -> bool:
    return isinstance(value, int | float) and value == default


def extras(
    *, concurrency: ArrayLike, slowdown: ArrayLike, demand_cv: ArrayLike, redial: ArrayLike = 0
) -> dict[str, ArrayLike]:
    given = {name: x for name, x in (("demand_cv", demand_cv), ("redial", redial)) if not _is_default(x, 0)}
    if not _is_default(concurrency, 1):
        given |= {"concurrency": concurrency, "slowdown": slowdown}
    return given
