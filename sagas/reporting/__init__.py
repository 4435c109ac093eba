"""Describes sagas for people. The admin, the management command and the metrics all use these descriptions."""
