"""Exact paths of a PDMP: its definition, its clocks and the chain of its jumps."""
