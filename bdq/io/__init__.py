"""Reading users' files and frames, and writing results.

The modules here are the core that every reader shares: loading, headers, numbers, times, durations and names.
On top of them, `intervals` reads calls by interval, `logs` reads single calls, and `shifts` reads shifts.
"""
