"""Django system checks. Importing this package registers them."""

from sagas.checks import definitions, project, stored

__all__ = ["definitions", "project", "stored"]
