"""Internal: the functions that `bdq` exports. Each checks its input, runs a backend and returns NumPy."""
