"""Calling user code: middleware, timeouts, isolation and doubt. Nothing here writes a saga."""
