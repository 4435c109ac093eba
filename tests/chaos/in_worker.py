"""Each worker process imports this, and so declares the run's sagas and records its own stalls."""

from tests.chaos import catalog, stalls  # noqa: F401

stalls.start_recording()
