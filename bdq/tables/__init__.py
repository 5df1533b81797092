"""Internal: reading users' interval files, and writing results."""
