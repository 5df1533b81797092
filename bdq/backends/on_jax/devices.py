"""Where a kernel runs."""

from __future__ import annotations

import jax

from bdq.backends.threads import cores, current_turn


def workers() -> int:
    return max(cores(), jax.local_device_count())


def day_lanes() -> int:
    return 0 if current_device().platform == "cpu" else 4096


def current_device() -> jax.Device:
    """The items of `in_threads` take the local devices in turn."""
    devices = jax.local_devices()
    return devices[current_turn() % len(devices)]
