"""Internal: running a checked batch. `on_jax` and `on_reference` each provide all of `interface.Backend`."""
