"""The steady state, after Ingolfsson and Tang.

`erlang` weighs the states with an idle server, `walk` those with a queue, and `late` the arrivals that wait too long.
`shares` puts the three together, `measures` reports them, and `staffing` inverts that. `birth_death` stands alone.
"""
