"""Upgrades from each release, with its real code. They are slow, so only `.ci/run` runs `cases.py`."""
