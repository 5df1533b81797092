"""Time-varying queues. From the bottom up: `series`, `march` or `burak`, `interval`, `smooth`, `arrivals`, `day`, `api`."""
