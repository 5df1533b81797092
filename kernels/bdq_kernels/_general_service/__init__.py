"""General service times: M/D/c in `deterministic`, its mixture with M/M/c in `two_moment`, and `percentile`."""
