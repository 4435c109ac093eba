"""Tells whether a saga's data has been erased."""

from django.db.models import Q

from sagas.models.instance import SagaInstance
from sagas.serialization.encryption import ERASED, ERASED_CARRIED

IS_ERASED = Q(carried_json=ERASED_CARRIED)


def is_erased(row: SagaInstance) -> bool:
    """This makes no query, unless the row was read with none of its context, its input and its carried values."""
    loaded = vars(row)
    stored = loaded.get("input_json") or loaded.get("context_json") or row.carried_json or ""
    return stored.startswith(ERASED)
