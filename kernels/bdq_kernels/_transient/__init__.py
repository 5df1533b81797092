"""Time-varying queues. From the bottom up: `series`, `steps` or `burak`, `interval`, `smooth`, `arrivals`, `day`."""
