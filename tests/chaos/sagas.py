"""Django imports this in every process of a run. It declares the sagas, and prepares the workers."""

import os
from importlib import import_module

from tests.chaos import catalog, stalls  # noqa: F401

if "CHAOS_WORKER" in os.environ:
    stalls.start_recording()
if os.environ.get("CHAOS_WORKER") == "unfenced":
    import_module("tests.chaos.unfenced")
