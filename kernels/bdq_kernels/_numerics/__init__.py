"""Numerical tools that know nothing of queues: arrays, special functions, derivatives, search, and XLA workarounds."""
