"""Converts contexts and events to and from JSON, masks their secrets, and finds what has changed in them."""
