"""Rows, claims and checkpoints: the only code that writes to the tables."""
