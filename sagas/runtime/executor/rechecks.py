"""Begins the rechecks that are due, and follows each until it has ended.

To begin one is to tell each saga of its tree. The sagas' own executors then ask the questions, as they run any other
action. The `Recheck` row stays until they have all finished. Whenever it falls due meanwhile, it makes sure that they
are due too, since a released worker knows nothing of rechecks and may have let one go.
"""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from django.db.models import Max, Q, QuerySet

from sagas import _clock
from sagas._conf import config
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine import rechecks
from sagas.engine.progress import Progress, RecheckResult
from sagas.engine.update import ProgressUpdate
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.checkpoint import Checkpoint, Write
from sagas.models.erased import is_erased
from sagas.models.progress import progress_of
from sagas.models.recheck import Recheck
from sagas.runtime.enqueue.notify import announce
from sagas.store import sagas as store
from sagas.store.rechecks import is_unchanged_since
from sagas.store.trees import PART

#: Our own calls cause webhooks, so two rechecks of one tree begin at least this far apart.
SPACING = timedelta(seconds=5)
_WHEN_LOCKED = timedelta(seconds=0.05)
_LONGEST_WAIT = timedelta(minutes=10)


def advance_next(queue: str) -> bool:
    """Deals with the queue's recheck that has been due longest. Returns False if none is due."""
    now = _clock.now()
    with database.short_transaction():
        due = Recheck.objects.filter(queue=queue, due_at__lte=now).order_by("due_at")
        if (recheck := due.select_for_update(skip_locked=True).first()) is None:
            return False
        if recheck.began_at is None:
            _begin(recheck, now)
        elif recheck.told_up_to is not None:
            _tell_sagas(recheck, now)
        else:
            _follow(recheck, now)
    return True


def conclude_audits() -> None:
    """Records at once the results that are known, which a worker would do a few seconds later."""
    for recheck in Recheck.objects.filter(audit__isnull=False, result=None, began_at__isnull=False, told_up_to=None):
        if (result := _result(_progress_by_saga(recheck))) is not None:
            _save(recheck, result=result)


def _save(recheck: Recheck, **columns: Any) -> None:
    Recheck.objects.filter(pk=recheck.pk).update(**columns)


def _sagas_of(recheck: Recheck) -> QuerySet[SagaInstance]:
    if recheck.undos_of is not None:
        return SagaInstance.objects.filter(pk=recheck.undos_of)
    return SagaInstance.objects.filter(Q(pk=recheck.saga_id) | Q(root=recheck.saga_id))


def _begin(recheck: Recheck, now: datetime) -> None:
    others = Recheck.objects.filter(saga=recheck.saga_id, undos_of=None, due_at__isnull=False).exclude(pk=recheck.pk)
    if recheck.undos_of is None:
        known = list(others.values_list("pk", "began_at", "audit"))
        if (last := max((began for _, began, _ in known if began), default=None)) and last + SPACING > now:
            _save(recheck, due_at=last + SPACING)
            return
        # This recheck begins after those requests were committed, so it serves them too.
        served = Recheck.objects.filter(pk__in=[pk for pk, began, audit in known if not (began or audit)][:1000])
        if ids := list(served.select_for_update(skip_locked=True).values_list("pk", flat=True)):
            Recheck.objects.filter(pk__in=ids).delete()
    recheck.began_at = now
    _tell_sagas(recheck, now)


def _tell_sagas(recheck: Recheck, now: datetime) -> None:
    """Tells the next part of the tree. A saga that is locked is tried again in a moment."""
    remaining = _sagas_of(recheck).filter(pk__gt=recheck.told_up_to or UUID(int=0)).order_by("pk")
    found = list(remaining.values_list("pk", "saga_type")[:PART])
    ids = [pk for pk, _ in found]
    rows = list(store.locking(SagaInstance.objects.filter(pk__in=ids).defer("input_json"), skip_locked=True))
    assert recheck.began_at is not None
    # In a rolling deploy, a worker with newer code may know a type that this one lacks.
    is_known = all(name in registry.blueprints for _, name in found) or now > recheck.began_at + config().STALL_TIMEOUT
    if len(rows) < len(ids) or not is_known:
        pause = _WHEN_LOCKED if is_known else SPACING
        _save(recheck, began_at=recheck.began_at, told_up_to=recheck.told_up_to or UUID(int=0), due_at=now + pause)
        return
    _write(_requests(recheck, rows, now))
    if len(ids) == PART:
        _save(recheck, began_at=recheck.began_at, told_up_to=ids[-1], due_at=now)
    else:
        _save(recheck, began_at=now, told_up_to=None, due_at=now + SPACING)


def _requests(recheck: Recheck, rows: list[SagaInstance], now: datetime) -> list[Write]:
    history = HistoryEntry.objects.filter(saga__in=[row.pk for row in rows]).order_by()
    attempted = Q(kind=HistoryEntry.Kind.ATTEMPT, direction__in=["execute", "compensate"])
    latest = history.values_list("saga").annotate(last=Max("pk"), attempt=Max("pk", filter=attempted))
    last_entries = {saga: (last, attempt) for saga, last, attempt in latest}
    telling = Q(pk__in=[pk for _, pk in last_entries.values() if pk]) | Q(outcome=HistoryEntry.Outcome.MARK_DONE)
    ended_at: dict[UUID, datetime] = {}
    by_hand: dict[UUID, set[tuple[str, str]]] = defaultdict(set)
    for entry in history.filter(telling).only("saga", "outcome", "step", "detail", "started_at", "duration"):
        if entry.outcome == HistoryEntry.Outcome.MARK_DONE:
            by_hand[entry.saga_id].add((entry.step, entry.detail))
        else:
            ended_at[entry.saga_id] = entry.started_at + (entry.duration or timedelta())
    unhandled = dict(SagaEvent.objects.unhandled().filter(saga__in=rows).values_list("saga", "name"))

    writes = []
    for row in rows:
        update, blueprint = ProgressUpdate(before := progress_of(row), now), registry.blueprints.get(row.saga_type)
        is_due = (
            blueprint is not None
            and not is_erased(row)
            and rechecks.request(
                update,
                blueprint.rules,
                is_held=row.token is not None,
                undos_only=recheck.undos_of is not None,
                last_attempt_at=ended_at.get(row.pk),
                done_by_hand=tuple(sorted(by_hand[row.pk])),
            )
        )
        rechecks.note_unhandled_event(update, unhandled.get(row.pk))
        if update.progress != before or is_due:
            quiet_since = before.recheck.quiet_since
            if quiet_since is None or not is_unchanged_since(row, quiet_since[0]):
                rechecks.mark_quiet_since(update, row.version, last_entries.get(row.pk, (0, 0))[0])
            writes.append(_write_of(row, before, update, is_due=is_due))
    return writes


def _write_of(row: SagaInstance, before: Progress, update: ProgressUpdate, *, is_due: bool) -> Write:
    checkpoint = Checkpoint.of(row, before, update)
    # A saga in the line of a gate, a lock or a pause becomes due when its turn comes.
    if is_due and row.token is None and row.barrier is None:
        checkpoint.columns["due_at"] = min(row.due_at or update.now, update.now)
    return row, checkpoint


def _write(writes: list[Write]) -> None:
    if writes:
        store.write_many(writes, wait=True)  # The rows are locked, so no write is refused.
    for row, checkpoint in writes:
        checkpoint.apply_to(row)
        announce(row, checkpoint)


def _progress_by_saga(recheck: Recheck) -> dict[SagaInstance, Progress]:
    asking = [name for name, blueprint in registry.blueprints.items() if blueprint.rules.has_questions]
    rows = _sagas_of(recheck).filter(saga_type__in=asking, extension_json__isnull=False)
    # A saga that has agreed and has no question left is of no interest, and a large tree is mostly such sagas.
    rows = rows.filter(Q(extension_json__contains='"recheck_cursor"') | Q(extension_json__contains='"recheck_result"'))
    return {row: progress_of(row) for row in rows.defer("context_json", "input_json")}


def _result(sagas: dict[SagaInstance, Progress]) -> RecheckResult | None:
    """A recheck that is still waiting for an answer counts as unanswered for now."""
    results = [RecheckResult.UNANSWERED if p.recheck.rounds else p.recheck.result for p in sagas.values()]
    result = max(results, default=RecheckResult.AGREED)
    is_under_way = any(p.recheck.cursor is not None for p in sagas.values())
    return None if is_under_way and result is RecheckResult.AGREED else result


def _follow(recheck: Recheck, now: datetime) -> None:
    sagas = _progress_by_saga(recheck)
    unfinished = {row: p for row, p in sagas.items() if p.recheck.cursor is not None}
    if not unfinished and recheck.audit_id is None:
        recheck.delete()
        return
    assert recheck.began_at is not None
    pause = min(max((now - recheck.began_at) / 2, SPACING), _LONGEST_WAIT)
    _save(recheck, result=_result(sagas), due_at=now + pause if unfinished else None)
    for row, p in unfinished.items():
        is_idle = row.token is None and row.barrier is None and (p.state == SagaState.WAITING or p.state not in ACTIVE)
        if is_idle and (row.due_at is None or row.due_at > max(p.recheck.not_before or now, now)):
            write = _write_of(row, p, ProgressUpdate(p, now), is_due=True)
            if store.write_many([write])[0]:
                write[1].apply_to(row)
                announce(*write)
