"""Tables of calls, or of agents, by interval."""
