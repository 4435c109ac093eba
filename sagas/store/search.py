"""Works out which search values a write adds. The store inserts them in the same commit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from sagas.db.database import atomic
from sagas.definition import registry
from sagas.definition.search import Paths, digest_of, digests_in
from sagas.models import SagaInstance
from sagas.models.checkpoint import Write
from sagas.models.erased import IS_ERASED, is_erased
from sagas.models.recheck import SearchValue
from sagas.serialization.encryption import DIGEST, Unreadable

_BATCH = 500


class NewValue(NamedTuple):
    #: The value is stored only if this saga's own write goes through.
    saga_id: UUID
    root_id: UUID
    digest: str


def _new_value(row: SagaInstance, digest: str) -> NewValue:
    return NewValue(row.id, row.root_id or row.id, DIGEST.encrypt(digest))


def _paths_of(row: SagaInstance) -> Paths:
    blueprint = registry.blueprints.get(row.saga_type)
    return () if blueprint is None else blueprint.search_paths


def of_new_sagas(rows: Sequence[SagaInstance]) -> list[NewValue]:
    """The rows are all of one type. Their keys are indexed too, so that those are found in any letter case."""
    if not (paths := _paths_of(rows[0])):
        return []
    return [
        _new_value(row, digest)
        for row in rows
        for digest in _digests_of_new(row, paths) | ({digest_of(row.key)} - {digest_of(row.id)})
    ]


def _digests_of_new(row: SagaInstance, paths: Paths) -> set[str]:
    try:
        return digests_in(row.context_json, paths)
    except Unreadable:  # A retry has copied the input of a child that it replaces, and that is indexed already.
        return set()


def of_writes(writes: Sequence[Write]) -> list[NewValue]:
    return [
        _new_value(row, digest)
        for row, checkpoint in writes
        if "context_json" in checkpoint.columns and (paths := _paths_of(row))
        for digest in digests_in(checkpoint.columns["context_json"], paths) - digests_in(row.context_json, paths)
    ]


def insert(values: Sequence[NewValue]) -> None:
    SearchValue.objects.bulk_create([SearchValue(saga_id=each.root_id, digest=each.digest) for each in values], _BATCH)


def reindex(saga_types: Sequence[str]) -> Iterator[int]:
    """Indexes the inputs and the contexts of stored sagas. Yields how many sagas each transaction has covered."""
    columns = "saga_type", "key", "root_id", "context_json", "input_json"
    for saga_type in saga_types:
        remaining = sagas = SagaInstance.objects.filter(saga_type=saga_type).only(*columns).order_by("pk")
        while rows := list(remaining[:_BATCH]):
            if readable := [row for row in rows if not is_erased(row)]:
                _index(readable)
            yield len(rows)
            remaining = sagas.filter(pk__gt=rows[-1].pk)


def _index(rows: Sequence[SagaInstance]) -> None:
    values = of_new_sagas(rows)
    values += [_new_value(row, digest) for row in rows for digest in digests_in(row.input_json, _paths_of(row))]
    wanted = {(each.root_id, each.digest) for each in values}
    with atomic():
        # The lock keeps a tree from being erased between this look and the insert.
        roots = SagaInstance.objects.filter(pk__in={root for root, _ in wanted}).exclude(IS_ERASED).order_by("pk")
        kept = set(roots.select_for_update().values_list("pk", flat=True))
        stored = SearchValue.objects.filter(saga__in=kept).values_list("saga", "digest")
        known = {(root, DIGEST.rotate_if_readable(digest)) for root, digest in stored}
        insert([NewValue(root, root, digest) for root, digest in wanted - known if root in kept])
