"""What a user writes: the process, its laws and its events."""
