"""Putting work in: starting sagas, sending events and waking workers."""
