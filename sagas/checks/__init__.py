"""Django system checks. Importing this package registers them."""

from sagas.checks import alerts, definitions, project, stored

__all__ = ["alerts", "definitions", "project", "stored"]
