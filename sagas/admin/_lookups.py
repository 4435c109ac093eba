"""Decides which columns a list's URL may filter or sort by.

Pages mask secrets, but the database holds them as they are. A filter on such a column would reveal a secret one letter
at a time, by the rows that it finds. A column that is not named here is refused, so a new one is private at first.
"""

from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model
from django.db.models.constants import LOOKUP_SEP

from sagas.models import HistoryEntry, SagaEvent, SagaInstance

_ALLOWED_COLUMNS: dict[type[Model], list[str]] = {
    SagaInstance: """
        id saga_type key state reason current_step current_step_index phase attempt last_error original_error version
        created_at started_at completed_at due_at queue escalated_at ticket assignee restarted_from parent root
        parent_index position owner_id about_ref holds_key worker lost_worker failure cause stuck_since retried_with
        barrier lane place queued_at mismatch expected_by
    """.split(),  # noqa: SIM905
    SagaEvent: """
        id saga_type key name event_id state reason saga created_at handled_at due_at queue wait_id must_be_handled
        sent_by
    """.split(),  # noqa: SIM905
    HistoryEntry: """
        id saga kind outcome step direction attempt started_at duration error traceback worker job_id actor note detail
    """.split(),  # noqa: SIM905
}
#: These lookups reveal only whether a column has a value.
_PRESENCE_TESTS = (["isnull"], ["isempty"])


def reads_private_column(model: type[Model], lookup: str) -> bool:
    """Says whether a lookup such as `parent__context_json__contains` reads a private column, even via relations."""
    parts = lookup.split(LOOKUP_SEP)
    for index, part in enumerate(parts):
        try:
            field: Any = model._meta.pk if part == "pk" else model._meta.get_field(part)
        except FieldDoesNotExist:  # The part is a comparison, an annotation, or a filter's parameter.
            return False
        allowed = _ALLOWED_COLUMNS.get(field.model._meta.concrete_model)
        if field.concrete and allowed is not None and field.name not in allowed:
            return parts[index + 1 :] not in _PRESENCE_TESTS
        if field.related_model is None:
            return False
        model = field.related_model
    return False
