"""Failovers, on servers of their own. They are slow, so only .ci/run runs them: `pytest tests/failover/cases.py`."""
