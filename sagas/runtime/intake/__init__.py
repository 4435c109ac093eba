"""Putting work in: starts, events and wake-ups."""
