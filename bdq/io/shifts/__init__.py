"""Tables of shifts, and rosters."""
