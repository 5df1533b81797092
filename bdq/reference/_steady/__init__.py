"""Ingolfsson and Tang's algorithms, the steady state of M/M/s/K+M, and its inverses and limits."""
