"""Keeps what is stored under the first of `ENCRYPTION_KEYS`: on each write, and for `sagas rotate-keys`.

Encrypting a value again does not change what it means. So it needs only the row's lock, and leaves `version` alone.
A worker that holds the saga loses no write, and an operator's open confirmation stays valid.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add, or_
from typing import Any

from django.db.models import Model, Q, QuerySet
from django.db.models.functions import Coalesce, Length

from sagas._conf import config
from sagas.db import database
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.checkpoint import Entry, Write
from sagas.models.recheck import SearchValue
from sagas.serialization.encryption import CARRIED, CHANGES, DIGEST, DOCUMENT, ERASED, Format, Unreadable, writing_key

_OF_SAGAS = {"context_json": DOCUMENT, "input_json": DOCUMENT, "carried_json": CARRIED}
#: Every column that is encrypted.
COLUMNS: dict[type[Model], dict[str, Format]] = {
    SagaInstance: _OF_SAGAS,
    SagaEvent: {"payload_json": DOCUMENT},
    HistoryEntry: {"changes_json": CHANGES},
    SearchValue: {"digest": DIGEST},
    BulkAction: {"carried_json": CARRIED},
}
#: One transaction rewrites at most this many rows, and not much more than this many characters.
BATCH, _BATCH_TEXT = 200, 4_000_000


def prepare_new(rows: Sequence[SagaInstance]) -> None:
    """A child or a restart copies stored text from another saga, which may be plain or under an older key."""
    if config().ENCRYPTION_KEYS:
        for row in rows:
            _rotate_columns(vars(row))


def prepare_writes(writes: Sequence[Write]) -> None:
    """Encrypts the changes in history entries, and any stored text that a checkpoint has copied."""
    if config().ENCRYPTION_KEYS:
        for _, checkpoint in writes:
            _rotate_columns(checkpoint.columns)
            for entry in checkpoint.entries:
                prepare_entry(entry)


def prepare_entry(entry: Entry) -> None:
    if changes := entry.get("changes_json"):
        entry["changes_json"] = CHANGES.rotate_if_readable(changes)


def _rotate_columns(columns: dict[str, Any]) -> None:
    for name, form in _OF_SAGAS.items():
        if stored := columns.get(name):
            columns[name] = form.rotate_if_readable(stored)


def encrypt_parents(locked: Iterable[SagaInstance]) -> None:
    """Encrypts the plain contexts of parents, which are locked whenever one of their children ends.

    A released worker would otherwise run such a parent, and fail its group for a child that it cannot read.
    """
    if writing_key() is not None:
        for row in locked:
            if row.shape_json and not DOCUMENT.is_encrypted(stored := row.context_json):
                row.context_json = DOCUMENT.rotate_if_readable(stored)
                if row.context_json != stored:
                    SagaInstance.objects.filter(pk=row.pk).update(context_json=row.context_json)


@dataclass
class Rotated:
    """What one batch, or a whole rotation, has done."""

    rewritten: int = 0
    #: For each cause, how many values could not be read, and one of their rows.
    unreadable: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def add(self, other: "Rotated") -> None:
        self.rewritten += other.rewritten
        self.unreadable += other.unreadable
        self.examples = other.examples | self.examples


def outdated(model: type[Model]) -> QuerySet[Any]:
    """Returns the rows that hold a value which this process would have written differently."""
    conditions, key = [], writing_key()
    for name, form in COLUMNS[model].items():
        starts = f"{name}__startswith"
        if key is None:
            conditions.append(Q(**{starts: form.beginning}))
        else:
            is_current = Q(**{starts: form.beginning_with(key)}) | Q(**{starts: ERASED})
            conditions.append(Q(**{f"{name}__isnull": False}) & ~is_current & ~Q(**{f"{name}__in": form.empty}))
    return model._base_manager.filter(reduce(or_, conditions)).order_by("pk")


def has_unreadable_search_values() -> bool:
    """Says whether any search value is under a key that this process lacks. This reads their whole table."""
    values = SearchValue.objects.filter(digest__startswith=DIGEST.beginning)
    for key in filter(None, config().ENCRYPTION_KEYS):
        values = values.exclude(digest__startswith=DIGEST.beginning_with(key))
    return values.exists()


def rotate(model: type[Model]) -> Iterator[Rotated]:
    """Rewrites the outdated rows of one table, and yields after each transaction.

    Rows that are added meanwhile are left out, so this ends even if other processes still write with another key.
    """
    newest = model._base_manager.order_by("-pk").values_list("pk", flat=True).first()
    if newest is None:
        return
    size = reduce(add, (Coalesce(Length(name), 0) for name in COLUMNS[model]))
    remaining = rows = outdated(model).filter(pk__lte=newest).values_list("pk", size)
    while page := list(remaining[:BATCH]):
        ids, total = [], 0
        for pk, length in page:
            if total < _BATCH_TEXT:
                ids.append(pk)
                total += length
        rotated, locked_by_others = _rewrite(model, ids, wait=False)
        yield rotated
        for pk in locked_by_others:  # A transaction that waits for one lock and holds no other cannot deadlock.
            yield _rewrite(model, [pk], wait=True)[0]
        remaining = rows.filter(pk__gt=ids[-1])


def _rewrite(model: type[Model], ids: Sequence[Any], *, wait: bool) -> tuple[Rotated, list[Any]]:
    """Returns what was done, and the ids of the rows that were locked or have been deleted."""
    db, columns, rotated, changed = database.connection(), COLUMNS[model], Rotated(), []
    with database.short_transaction():
        no_key = db.features.has_select_for_no_key_update
        rows = model._base_manager.filter(pk__in=ids).select_for_update(skip_locked=not wait, no_key=no_key)
        found = {pk: values for pk, *values in rows.order_by("pk").values_list("pk", *columns)}
        for pk, values in found.items():
            new = list(values)
            for index, form in enumerate(columns.values()):
                try:
                    new[index] = values[index] and form.rotate(values[index])
                except Unreadable as error:
                    rotated.unreadable[str(error)] += 1
                    rotated.examples.setdefault(str(error), f"{model._meta.db_table} {pk}")
            if new != values:
                changed.append([*new, model._meta.pk.get_db_prep_value(pk, db)])
        if changed:
            with db.cursor() as cursor:
                settings = ", ".join(f"{name} = %s" for name in columns)
                cursor.executemany(f"UPDATE {model._meta.db_table} SET {settings} WHERE id = %s", changed)
    rotated.rewritten = len(changed)
    return rotated, [pk for pk in ids if pk not in found]
