"""The processes and threads of `manage.py sagas worker`."""
