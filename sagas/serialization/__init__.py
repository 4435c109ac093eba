"""Contexts and events to and from JSON, with their secrets and their differences."""
