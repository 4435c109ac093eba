"""Driving claimed sagas: claims, leases, checkpoints and events."""
