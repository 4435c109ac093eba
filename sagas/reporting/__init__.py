"""Sagas described for people: what the admin, the command and the metrics all show."""
