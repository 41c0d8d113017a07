"""Whole paths: the loop over steps, and what is kept of them."""
