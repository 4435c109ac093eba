"""Finds sagas by a key or an id that somebody has typed or pasted."""

from contextlib import suppress
from typing import TypeVar
from uuid import UUID

from django.db.models import Q, QuerySet

from sagas._text import is_storable
from sagas.models import SagaInstance

S = TypeVar("S", bound=QuerySet[SagaInstance])


def key_variants(text: str) -> list[str]:
    """Returns the keys that pasted text may mean: as it is, trimmed, and as a normalized UUID."""
    trimmed = text.strip().strip("\u200b\ufeff").strip()
    variants = [text, trimmed]
    with suppress(ValueError):
        variants.append(str(UUID(trimmed)))
    return [variant for variant in dict.fromkeys(variants) if is_storable(variant)]


def matching(sagas: S, text: str) -> S:
    """Filters the sagas by key or id. Only whole values match, so that the query can use an index."""
    keys = key_variants(text)
    condition = Q(key__in=keys)
    with suppress(ValueError, IndexError):
        condition |= Q(pk=UUID(keys[-1]))
    return sagas.filter(condition)
