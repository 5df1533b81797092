"""A result of `read_intervals` that an earlier release pickled names this module."""

from bdq.io.intervals.read import Intervals, read_intervals

__all__ = ["Intervals", "read_intervals"]
