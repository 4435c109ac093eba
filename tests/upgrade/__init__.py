"""An upgrade from the first release, with its real code. It is slow, so only `.ci/run` runs `cases.py`."""
