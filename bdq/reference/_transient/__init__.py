"""Burak's uniformization, and the calls that arrive meanwhile."""
