"""Columns and indexes that behave the same on every database. Migrations name them by this path."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

_ST = TypeVar("_ST", contravariant=True)
_GT = TypeVar("_GT", covariant=True)

if TYPE_CHECKING:
    from django.db.models import CharField as _CharField
    from django.db.models import TextField as _TextField
else:

    class _CharField(models.CharField, Generic[_ST, _GT]): ...

    class _TextField(models.TextField, Generic[_ST, _GT]): ...


def _exact(parameters: Any, connection: BaseDatabaseWrapper) -> Any:
    """Sets a binary collation on MySQL.

    The default collation ignores letter case, accents and trailing spaces, and may not hold all of Unicode.
    """
    if connection.vendor == "mysql":
        is_mariadb = connection.mysql_is_mariadb  # type: ignore[attr-defined]
        parameters["collation"] = "utf8mb4_nopad_bin" if is_mariadb else "utf8mb4_0900_bin"
    return parameters


class ExactCharField(_CharField[_ST, _GT]):
    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        return _exact(super().db_parameters(connection), connection)


class ExactTextField(_TextField[_ST, _GT]):
    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        return _exact(super().db_parameters(connection), connection)


class SparseIndex(models.Index):
    """An index that leaves out the rows in which the column `present` is null, if the database supports that.

    `Index(condition=...)` does the same, but makes Django warn every MySQL user.
    """

    def __init__(self, *, fields: list[str], name: str, present: str) -> None:
        super().__init__(fields=fields, name=name)
        self.present = present

    def deconstruct(self) -> Any:
        path, args, kwargs = super().deconstruct()
        return path, args, {**kwargs, "present": self.present}

    def create_sql(self, model: Any, schema_editor: Any, using: str = "", **kwargs: Any) -> Any:
        partial = schema_editor.connection.features.supports_partial_indexes
        condition = models.Q(**{f"{self.present}__isnull": False}) if partial else None
        index = models.Index(fields=self.fields, name=self.name, condition=condition)
        return index.create_sql(model, schema_editor, using=using, **kwargs)
