"""Simulation studies: replicates, batches, devices and checkpoints."""
