"""Calls user code, with its middleware, timeout and event loop, and decides what its exceptions mean."""
