"""Time-varying queues. From the bottom up: `series`, `march` or `burak`, `arrivals`, `day`, `api`."""
