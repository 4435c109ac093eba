"""Sends all of this app's queries, including reads, to the database that it writes to."""

from typing import TypeVar

from django.apps import apps
from django.db import DEFAULT_DB_ALIAS, models, router

M = TypeVar("M", bound=models.Model)


def write_alias() -> str:
    """Returns the alias of the one database that holds all of this app's tables."""
    if not router.routers:
        return DEFAULT_DB_ALIAS
    return router.db_for_write(apps.get_model("sagas", "SagaInstance"))


class PrimaryQuerySet(models.QuerySet[M]):
    """Reads from the write alias, because a replica's view of a saga is out of date by the time that it is used."""

    _db: str | None

    @property
    def db(self) -> str:
        return self._db or write_alias()
