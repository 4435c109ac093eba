"""Escalation, which assigns a saga to a person and sends mail about it."""

import copy
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from django.contrib.auth import get_user_model
from django.core.mail import send_mail
from django.utils.translation import gettext as _

from sagas import _clock
from sagas._conf import config
from sagas._links import admin_link
from sagas._text import describe_exception, printable, printable_lines, storable
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.models.bulk import BulkAction, BulkMember
from sagas.models.instance import MAX_TICKET_LENGTH
from sagas.models.progress import blocker, progress_of
from sagas.models.routing import write_alias
from sagas.operations._base import Actor, Target, name_of, operating, stored_note
from sagas.runtime.attempts import carriers
from sagas.runtime.enqueue.notify import after_commit, sender_of
from sagas.runtime.logs import log
from sagas.signals import saga_escalated

if TYPE_CHECKING:
    from django.contrib.auth.base_user import AbstractBaseUser

MOST_IN_A_MAIL = 20
#: A mail that fails is tried again with a growing pause, until it is this old.
MAIL_LIFE, _LONGEST_PAUSE = timedelta(days=1), timedelta(minutes=15)

_is_quiet = ContextVar("is_quiet", default=False)


def escalate(
    saga: Target,
    *,
    assignee: "AbstractBaseUser | None" = None,
    unassign: bool = False,
    ticket: str = "",
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Mark a saga that needs attention, and mail the assignee and `ESCALATION_EMAILS`.

    An assignee or a ticket that is not given stays as it was, and `unassign` removes the assignee. Workers try a mail
    that fails again, for a day. The saga can still be repaired.
    """
    ticket = check_ticket(ticket or "")
    if assignee is not None and not (isinstance(assignee, get_user_model()) and assignee.pk is not None):
        raise InvalidArgument(f"The assignee must be a saved user, not {assignee!r}.")
    if assignee is not None and unassign:
        raise InvalidArgument("Give an assignee or `unassign`, but not both.")
    with operating("escalate", saga, actor, note, expected_version) as operation:
        operation.columns["escalated_at"] = operation.update.now
        if assignee is not None or unassign:
            operation.columns["assignee_id"] = assignee and assignee.pk
        if ticket:
            operation.columns["ticket"] = ticket
        operation.entry["detail"] = " ".join(filter(None, ["nobody" if unassign else name_of(assignee), ticket]))
        if not _is_quiet.get() and _recipients(assignee):
            _owe_mail(operation.row, {"assignee": assignee, "actor": actor, "note": stored_note(note)})
    row = operation.row
    after_commit(saga_escalated.send_robust, sender_of(row), instance=copy.copy(row), actor=actor, note=note)
    return row


@contextmanager
def no_mail() -> Iterator[None]:
    """Suppresses the mail of each escalation in the block, so that the caller can send one mail for all of them."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def check_ticket(ticket: str) -> str:
    if not (ticket := ticket.strip()):
        return ""
    try:
        # Django's URLValidator would refuse an intranet's host, whose name has no dot.
        parts = urlsplit(ticket)
        is_link = parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        is_link = False
    if not is_link or len(ticket) > MAX_TICKET_LENGTH or not ticket.isprintable() or " " in ticket:
        raise InvalidArgument(f"The ticket must be an http or https link of at most {MAX_TICKET_LENGTH} characters.")
    return ticket


def address_of(user: Any) -> str:
    """Returns the address at which a user is mailed. A deactivated user has none."""
    return (getattr(user, user.get_email_field_name(), "") or "") if user and user.is_active else ""


def _recipients(assignee: Any) -> list[str]:
    return list(dict.fromkeys(filter(None, [address_of(assignee), *config().ESCALATION_EMAILS])))


def _owe_mail(row: SagaInstance, arguments: Mapping[str, Any]) -> None:
    """Records the mail in the escalation's own transaction, so that workers send it if this process does not."""
    action = BulkAction(
        operation="escalate",
        actor=name_of(arguments["actor"]),
        carried_json=carriers.capture(),
        watermark=0,
        example=row.pk,
        total=1,
        applied=1,
        sample_json=json.dumps([str(row.pk)]),
        queue=row.queue,
        created_at=_clock.now(),
        due_at=_clock.now() + config().LEASE,
    )
    action.store_arguments(arguments)
    action.save(force_insert=True, using=write_alias())
    after_commit(send_owed_mail, action, arguments)


def send_owed_mail(action: BulkAction, arguments: Mapping[str, Any]) -> None:
    """Sends the one mail about an action's sagas, which ends the action. A failure is stored with the action."""
    stored, now = BulkAction.objects.filter(pk=action.pk, due_at__isnull=False), _clock.now()
    if not stored.exists():
        return  # A worker has sent it meanwhile.
    rows = list(SagaInstance.objects.filter(pk__in=json.loads(action.sample_json)).order_by("pk"))
    try:
        if rows and (recipients := _recipients(arguments.get("assignee"))):
            subject = _("Saga escalated: %(saga)s") if action.applied == 1 else _("%(count)d sagas escalated")
            body = _body(rows, action.applied, action.actor, stored_note(arguments["note"]))
            send_mail(printable(subject % {"saga": rows[0], "count": action.applied}), body, None, recipients)
    except Exception as error:
        log(logging.ERROR, rows[0], progress_of(rows[0]), "escalated, but the mail failed", error=error)
        age = now - action.created_at
        again_at = now + min(max(age / 2, config().LEASE), _LONGEST_PAUSE) if age < MAIL_LIFE else None
        stored.update(error=storable(describe_exception(error)), due_at=again_at)
        if again_at is None:
            BulkAction.objects.filter(pk=action.pk).update(carried_json=None)
    else:
        if action.total == 1 and not BulkMember.objects.filter(action=action).exists():
            stored.delete()  # The row was only there for the mail.
        else:
            stored.update(error="", due_at=None, carried_json=None)


def _body(rows: Sequence[SagaInstance], count: int, actor: str, note: str) -> str:
    facts = [(_("Escalated by"), actor), (_("Note"), note), (_("Ticket"), rows[0].ticket)]
    parts = ["\n".join(f"{label}: {value}" for label, value in facts if value)]
    for row in rows:
        p = progress_of(row)
        step, error = blocker(p) or p.mismatch or (row.current_step, _("Needs attention"))
        lines = [
            f"{row} ({row.get_state_display()})",
            f"{step}: {error}",
            admin_link("sagainstance_change", row.pk) or str(row.pk),
        ]
        parts.append("\n".join(map(printable, lines)))
    if count > len(rows):
        parts.append(_("And %(count)d more.") % {"count": count - len(rows)})
    return printable_lines("\n\n".join(filter(None, parts)))
