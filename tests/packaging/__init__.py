"""Checks of the built package. They download dependencies, so `.ci/run` runs them and `make test` does not."""
