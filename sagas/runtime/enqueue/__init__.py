"""Gives the workers work, by starting sagas, sending events and enqueueing wake-ups."""
