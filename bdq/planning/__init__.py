"""Internal: from a file's intervals to a plan."""
