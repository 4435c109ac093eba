"""Finds the sagas that wait at a barrier (a gate, a pause or the locks), and makes them due.

A waiting saga is not due, so it costs the workers nothing until its turn comes.
"""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, TypeAlias
from uuid import UUID

from django.db.models import QuerySet

from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaInstance
from sagas.models.admission import NO_BARRIER, Notices
from sagas.models.checkpoint import Checkpoint, Write
from sagas.models.limits import AdmissionState

#: Writes the rows that are neither locked nor changed since they were read, and says which it wrote.
Writer: TypeAlias = Callable[[Sequence[Write]], list[bool]]


def with_few_columns(rows: QuerySet[SagaInstance]) -> QuerySet[SagaInstance]:
    return rows.only("version", "token", "saga_type", "state", "due_at", "queue", "lane", "place", "queued_at")


def waiting_at(barrier: str, lane: str | None = None) -> QuerySet[SagaInstance]:
    """Returns the sagas that wait at a barrier or in one of its lanes, ordered by lane and then by arrival."""
    rows = with_few_columns(SagaInstance.objects.filter(barrier=barrier, place=AdmissionState.WAITING.value))
    return (
        rows.order_by("lane", "queued_at", "id") if lane is None else rows.filter(lane=lane).order_by("queued_at", "id")
    )


class Waiters:
    """Collects the updates that one transaction makes to waiting sagas, and writes them on `flush`."""

    def __init__(self, now: datetime, writer: Writer) -> None:
        self.now, self.writer = now, writer
        self.notices = Notices()
        self._update = ProgressUpdate(Progress(), now)
        self._writes: dict[UUID, Write] = {}

    def in_order(self, count: int) -> list[datetime]:
        """Returns rising times just in the past. Sagas that are due at these times are claimed at once and in order."""
        return [self.now - timedelta(microseconds=count - number) for number in range(count)]

    def make_due(self, row: SagaInstance, moment: datetime) -> None:
        """Makes a saga due by the given time. A saga that a worker holds is skipped, as it will ask anyway."""
        if row.token is None and (row.due_at is None or row.due_at > max(moment, self.now)):
            self.set_columns(row, due_at=moment)

    def dismiss(self, rows: Sequence[SagaInstance]) -> None:
        """Takes sagas out of their line and makes them due. Any that return keep their order, by `queued_at`."""
        for row, moment in zip(rows, self.in_order(len(rows)), strict=True):
            self.set_columns(row, **NO_BARRIER)
            if row.state == SagaState.PENDING and getattr(registry.blueprints.get(row.saga_type), "has_locks", False):
                self.set_columns(row, place=AdmissionState.APPROACHING.value)
            self.make_due(row, moment)

    def set_columns(self, row: SagaInstance, **columns: Any) -> None:
        _, checkpoint = self._writes.setdefault(row.id, (row, Checkpoint(self._update, {"version": row.version + 1})))
        checkpoint.columns.update(columns)

    def flush(self) -> list[UUID]:
        """Writes the collected updates, and returns the ids of the sagas that could not be written."""
        writes, self._writes, wake = list(self._writes.values()), {}, self.notices.wake
        missed = []
        for (row, checkpoint), is_written in zip(writes, self.writer(writes) if writes else (), strict=True):
            if not is_written:
                missed.append(row.id)
            elif moment := checkpoint.columns.get("due_at"):
                wake[row.queue] = min(moment, wake.get(row.queue, moment))
        return missed
