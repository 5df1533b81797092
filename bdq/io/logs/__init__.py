"""Internal: reading a log with one row for each call."""
