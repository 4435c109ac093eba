"""Finds out before a deploy whether this code can finish the sagas that other code has started."""
