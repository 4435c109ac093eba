"""A project whose own models have foreign keys to sagas. `tests/integration/test_deleting.py` runs `cases.py`."""
