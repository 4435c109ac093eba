"""Calling user code: middleware, timeouts, the event loop, and what an exception means."""
