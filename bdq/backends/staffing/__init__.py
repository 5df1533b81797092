"""Staffing whole days, on either backend: `floors`, then the `search`, and last the `judge`. `trials` is the plain way."""
