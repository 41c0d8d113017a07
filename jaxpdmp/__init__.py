"""Simulate piecewise-deterministic Markov processes and learn their transition density."""
