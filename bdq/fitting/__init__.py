"""Internal: a plan's inputs, from a log of calls or a history of intervals. `bdq.fit` is the public part."""
