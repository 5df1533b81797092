"""A backend is imported on first use, as JAX and SciPy are slow to start."""

from __future__ import annotations

from bdq.backends.interface import Backend, BackendName, ExactBackend
from bdq.forks import about_to_use


def load_reference() -> ExactBackend:
    from bdq.backends import on_reference

    return on_reference


def load(name: BackendName) -> Backend:
    if name == "reference":
        return load_reference()
    about_to_use("JAX")
    from bdq.backends import on_jax

    return on_jax
