"""Sends the signals, log records, mails and wake-ups that follow a commit."""

import copy
import logging
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Any

from django.core.mail import send_mail
from django.utils.translation import gettext as _

from sagas._conf import config
from sagas._links import admin_link
from sagas._text import printable
from sagas.db import database
from sagas.db.cancelling import raw_connection
from sagas.definition import registry
from sagas.definition.gate import Gate
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.models.admission import GateChange, Notices
from sagas.models.checkpoint import Checkpoint
from sagas.models.progress import progress_of
from sagas.runtime.enqueue.wakeups import wake, wake_at
from sagas.runtime.logs import log, logger
from sagas.signals import gate_state_changed, saga_state_changed


def sender_of(row: SagaInstance) -> type:
    blueprint = registry.blueprints.get(row.saga_type)
    return SagaInstance if blueprint is None else type(blueprint.saga)


def after_commit(function: Any, *args: Any, **kwargs: Any) -> None:
    db = database.connection()
    if db.in_atomic_block or (raw_connection(db) is not None and not db.autocommit):
        db.on_commit(partial(function, *args, **kwargs))
    else:
        function(*args, **kwargs)  # `on_commit` would do the same, but would open a connection first.


def announce_state(row: SagaInstance, previous: SagaState | None, state: SagaState) -> None:
    if saga_state_changed.receivers and row.owner_id is None:
        # Receivers get a copy of the row, so that they can do no harm by changing it.
        after_commit(_signal, copy.copy(row), previous, state)


def _signal(row: SagaInstance, previous: SagaState | None, state: SagaState) -> None:
    try:
        saga_state_changed.send_robust(sender_of(row), instance=row, previous=previous, state=state)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        log(logging.ERROR, row, progress_of(row), "a signal's receiver raised", error=error)


def announce(row: SagaInstance, checkpoint: Checkpoint) -> None:
    """Sends the signals and wake-ups for a written checkpoint, which must already have been applied to `row`."""
    for child in checkpoint.children:
        announce_state(child, None, SagaState.PENDING)
    soonest: dict[str, datetime] = {}
    for each, written in (row, checkpoint), *checkpoint.others:
        for previous, state in pairwise(written.update.states):
            level = logging.ERROR if state == SagaState.FAILED else logging.INFO
            log(level, each, written.update.progress, "%s -> %s", previous, state)
            announce_state(each, previous, state)
        if written.frees_events or (written.rechecks and written.rechecks[0] <= written.update.now):
            blueprint = registry.blueprints.get(each.saga_type)
            after_commit(wake, each.queue if blueprint is None else blueprint.queue)
        if each.token is None and each.due_at is not None:
            soonest[each.queue] = min(each.due_at, soonest.get(each.queue, each.due_at))
    for queue, moment in soonest.items():
        after_commit(wake_at, queue, moment)
    if checkpoint.admission is not None and checkpoint.admission.notices is not None:
        after_commit(send_notices, checkpoint.admission.notices)


def wake_when_due(row: SagaInstance) -> None:
    if row.token is None and row.due_at is not None:
        after_commit(wake_at, row.queue, row.due_at)


def send_notices(notices: Notices) -> None:
    """Wakes the queues, and reports the gates that tripped or opened. Call this only after the commit."""
    for queue, moment in notices.wake.items():
        wake_at(queue, moment)
    for change in notices.gate_changes:
        name, state = change.gate.name, "closed" if change.tripped else "open"
        shown = "tripped" if change.tripped else "open"
        level, error = logging.ERROR if change.tripped else logging.WARNING, change.error.partition("\n")[0]
        scope = "" if change.value is None else f" for {change.value!r}"
        logger.log(level, "%s", f"The gate {name!r} is {shown}{scope}. {error}".strip(), extra={"saga_gate": name})
        try:
            if change.value is None:
                gate_state_changed.send_robust(Gate, gate=change.gate, state=state, error=change.error)
            # With ALERTS, a trip is an alert, and this mail would repeat it.
            if change.is_mailed and config().ESCALATION_EMAILS and not config().ALERTS:
                _mail(change)
        except (Exception, SystemExit):
            logger.exception("Could not make it known that the gate %r is %s.", name, shown)


def _mail(change: GateChange) -> None:
    subject = _("Gate tripped: %(gate)s") if change.value is None else _("Gate tripped for %(value)s: %(gate)s")
    subject %= {"gate": change.gate.name, "value": change.value}
    advice = _(
        "Sagas wait at it, and it opens by itself once a probe gets an answer. "
        "If it trips again within an hour, no more mail is sent."
    )
    parts = [printable(change.error), advice, admin_link("sagainstance_gates")]
    send_mail(printable(subject), "\n\n".join(filter(None, parts)), None, list(config().ESCALATION_EMAILS))
