"""Commits that change several sagas of one tree."""
