"""Works out which search values a write adds. The store inserts them in the same commit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from sagas.db.database import atomic
from sagas.definition import registry
from sagas.definition.search import Paths, digest_of, digests_in
from sagas.models import SagaInstance
from sagas.models.checkpoint import Write
from sagas.models.recheck import SearchValue

_BATCH = 500


class NewValue(NamedTuple):
    #: The value is stored only if this saga's own write goes through.
    saga_id: UUID
    root_id: UUID
    digest: str


def _paths_of(row: SagaInstance) -> Paths:
    blueprint = registry.blueprints.get(row.saga_type)
    return () if blueprint is None else blueprint.search_paths


def of_new_sagas(rows: Sequence[SagaInstance]) -> list[NewValue]:
    """The rows are all of one type. Their keys are indexed too, so that those are found in any letter case."""
    if not (paths := _paths_of(rows[0])):
        return []
    return [
        NewValue(row.id, row.root_id or row.id, digest)
        for row in rows
        for digest in digests_in(row.context_json, paths) | ({digest_of(row.key)} - {digest_of(row.id)})
    ]


def of_writes(writes: Sequence[Write]) -> list[NewValue]:
    return [
        NewValue(row.id, row.root_id or row.id, digest)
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
            wanted = {(each.root_id, each.digest) for each in of_new_sagas(rows)}
            for row in rows:
                wanted.update((row.root_id or row.id, each) for each in digests_in(row.input_json, _paths_of(row)))
            with atomic():
                known = SearchValue.objects.filter(saga__in={root for root, _ in wanted}).values_list("saga", "digest")
                insert([NewValue(root, root, digest) for root, digest in wanted.difference(known)])
            yield len(rows)
            remaining = sagas.filter(pk__gt=rows[-1].pk)
