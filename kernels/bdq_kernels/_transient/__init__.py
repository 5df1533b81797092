"""Time-varying queues, many days at once.

The distribution, from the bottom up: `lanes`, `weights`, `series`, `steps` or `burak`, `smooth`, `day`.
What becomes of the calls: `places`, then `answers` for the service level and `waits` for the rest.
"""
