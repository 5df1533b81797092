"""Staffing whole days, on either backend: `floors`, then `search` and its `trials`, and last the `judge`."""
