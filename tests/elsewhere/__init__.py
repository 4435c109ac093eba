"""A project unlike the demo: a custom user model, sagas in a second database, and a stale replica.

`tests/integration/test_elsewhere.py` runs its tests in a process of their own.
"""
