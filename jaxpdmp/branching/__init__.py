"""Populations in which both daughters of a division go on."""
