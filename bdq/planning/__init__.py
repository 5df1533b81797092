"""Internal: from a file's intervals to a plan, and the plan's report."""
