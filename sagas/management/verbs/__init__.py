"""The verbs of `manage.py sagas`."""
