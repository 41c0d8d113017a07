"""A compiler from a traced JAX function to one kernel, with a batch entry to each lane."""
