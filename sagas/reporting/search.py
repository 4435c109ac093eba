"""Finds sagas by a key or an id that somebody has typed or pasted."""

from contextlib import suppress
from typing import TypeVar
from uuid import UUID

from django.db.models import Q, QuerySet

from sagas._text import key_variants
from sagas.models import SagaInstance

S = TypeVar("S", bound=QuerySet[SagaInstance])


def matching(sagas: S, text: str) -> S:
    """Filters the sagas by key or id. Only whole values match, so that the query can use an index."""
    keys = key_variants(text)
    condition = Q(key__in=keys)
    with suppress(ValueError, IndexError):
        condition |= Q(pk=UUID(keys[-1]))
    return sagas.filter(condition)
