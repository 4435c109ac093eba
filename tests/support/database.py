"""The database that the run is on."""

import pytest
from django.db import connection


def only_on(*vendors):
    return pytest.mark.skipif(connection.vendor not in vendors, reason=f"It is about {' and '.join(vendors)}")


def sql(statement, *params):
    with connection.cursor() as cursor:
        cursor.execute(statement, params or None)
        return cursor.fetchall() if cursor.description else None
