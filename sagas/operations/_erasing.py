"""Erasing a person's data from a saga that has ended, and saying beforehand what would go."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from django.db.models import Q
from django.utils.translation import gettext, ngettext

from sagas import _clock
from sagas._tracebacks import scrub_locals
from sagas.db import database
from sagas.errors import NotApplicable, StaleVersion
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._base import Actor, Target, name_of, not_found, saga_id, stored_note
from sagas.runtime.logs import log
from sagas.serialization.encryption import ERASED
from sagas.store import erasure
from sagas.store import sagas as store
from sagas.store.rechecks import is_unchanged_since


@dataclass
class Erasure:
    """What erasing one saga's tree would remove. If it would be refused, `refusal` says why and the counts are 0."""

    saga: SagaInstance
    forget_key: bool = False
    refusal: str = ""
    sagas: int = 0
    history_entries: int = 0
    events: int = 0
    search_values: int = 0
    admin_log_entries: int = 0
    rechecks: int = 0
    unsent_mails: int = 0

    @classmethod
    def total(cls, erasures: Sequence["Erasure"]) -> "Erasure":
        """Returns a copy of the first erasure, with the counts of all of them added up."""
        counts = [each.name for each in fields(cls) if each.type is int]
        sums: dict[str, Any] = {name: sum(getattr(each, name) for each in erasures) for name in counts}
        return replace(erasures[0], **sums)

    def lines(self) -> list[str]:
        """Returns a phrase for each kind of data that would go."""
        phrases = {
            "sagas": ngettext(
                "the context, input, errors, carried values, ticket and link of %s saga",
                "the contexts, inputs, errors, carried values, tickets and links of %s sagas",
                self.sagas,
            ),
            "history_entries": ngettext(
                "the changes, errors and notes in %s history entry, and their copies in gates and bulk actions",
                "the changes, errors and notes in %s history entries, and their copies in gates and bulk actions",
                self.history_entries,
            ),
            "events": ngettext("the payload of %s event", "the payloads of %s events", self.events),
            "search_values": ngettext("%s search value", "%s search values", self.search_values),
            "admin_log_entries": ngettext(
                "the note in %s entry of the admin's log",
                "the notes in %s entries of the admin's log",
                self.admin_log_entries,
            ),
            "rechecks": ngettext("%s owed recheck", "%s owed rechecks", self.rechecks),
            "unsent_mails": ngettext(
                "%s unsent mail about an escalation", "%s unsent mails about escalations", self.unsent_mails
            ),
        }
        lines = [phrase % f"{count:,}" for name, phrase in phrases.items() if (count := getattr(self, name))]
        if self.forget_key and not self.refusal:
            lines.append(gettext("the keys and the events' ids, so a repeated request will start a new saga"))
        return lines


def describe_erasure(saga: Target, *, forget_key: bool = False) -> Erasure:
    """Says what `erase` would remove now, or why it would refuse. This writes nothing and locks nothing."""
    pk = saga_id(saga)
    if (root := store.read(pk)) is None:
        raise not_found(pk)
    found = Erasure(root, forget_key, erasure.why_not_erase(root, progress_of(root)))
    if found.refusal:
        return found
    is_bare = Q(error="", traceback="", note="", changes_json="") & ~Q(outcome=HistoryEntry.Outcome.ESCALATE)
    for rows in erasure.parts_of(root):
        found.sagas += len(rows)
        found.history_entries += erasure.entries_of(rows).exclude(is_bare).count()
        found.events += erasure.events_of(rows).exclude(payload_json__startswith=ERASED).count()
        found.unsent_mails += erasure.unsent_mails_of(rows).count()
        if (admin_log := erasure.admin_log_of(rows)) is not None:
            found.admin_log_entries += admin_log.filter(change_message__contains=". ").count()
    found.search_values = erasure.search_values_of(root).count()
    found.rechecks = erasure.owed_rechecks_of(root).count()
    return found


@scrub_locals
def erase(
    saga: Target,
    *,
    forget_key: bool = False,
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Remove a person's data from a saga that has ended, and from all its descendants. This cannot be taken back.

    The ids, types, states, times and keys are kept, so a repeated request still starts nothing. `forget_key` removes
    the keys too. The note is kept in the history, so it should not name the person.
    """
    pk, name, note = saga_id(saga), name_of(actor), stored_note(note)
    database.sync_clock()
    with database.atomic():
        # Whatever can reopen a tree locks its root first.
        if (root := store.read(pk, lock=True)) is None:
            raise not_found(pk)
        refusal = f"Cannot erase {root.saga_type} {root.key!r}"
        if why_not := erasure.why_not_erase(root, progress_of(root), lock=True):
            raise NotApplicable(f"{refusal}: {why_not}.")
        if expected_version is not None and not is_unchanged_since(root, expected_version):
            raise StaleVersion(f"{refusal}: it has moved from version {expected_version} to {root.version}.")
        erasure.erase_tree(root, forget_key=forget_key)
        entry = {"kind": HistoryEntry.Kind.OPERATION.value, "outcome": HistoryEntry.Outcome.ERASE.value}
        store.record(root, {**entry, "started_at": _clock.now(), "actor": name, "note": note})
        root = SagaInstance.objects.get(pk=pk)
    log(logging.INFO, root, progress_of(root), "erase by %r", name)
    return root
