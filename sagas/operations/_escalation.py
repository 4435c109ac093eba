"""Escalation, which assigns a saga to a person and sends mail about it."""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.core.mail import send_mail
from django.core.validators import URLValidator
from django.utils.translation import gettext as _

from sagas._conf import config
from sagas._links import admin_link
from sagas._text import printable, printable_lines
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.models.instance import MAX_TICKET_LENGTH
from sagas.models.progress import blocker, progress_of
from sagas.operations._base import Actor, Target, name_of, operating, stored_note
from sagas.runtime.enqueue.notify import after_commit, sender_of
from sagas.runtime.logs import log
from sagas.signals import saga_escalated

if TYPE_CHECKING:
    from django.contrib.auth.base_user import AbstractBaseUser

MOST_IN_A_MAIL = 20

_is_quiet = ContextVar("is_quiet", default=False)


def escalate(
    saga: Target,
    *,
    assignee: "AbstractBaseUser | None" = None,
    ticket: str = "",
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Mark a saga that needs attention, and mail the assignee and `ESCALATION_EMAILS`.

    An assignee or a ticket that is not given stays as it was. The saga can still be repaired.
    """
    ticket = check_ticket(ticket or "")
    if assignee is not None and not (isinstance(assignee, get_user_model()) and assignee.pk is not None):
        raise InvalidArgument(f"The assignee must be a saved user, not {assignee!r}.")
    with operating("escalate", saga, actor, note, expected_version) as operation:
        operation.columns["escalated_at"] = operation.update.now
        if assignee is not None:
            operation.columns["assignee_id"] = assignee.pk
        if ticket:
            operation.columns["ticket"] = ticket
        operation.entry["detail"] = " ".join(filter(None, [name_of(assignee), ticket]))
    row = operation.row
    after_commit(saga_escalated.send_robust, sender_of(row), instance=copy.copy(row), actor=actor, note=note)
    if not _is_quiet.get():
        after_commit(mail_about, [row], 1, {"assignee": assignee, "actor": actor, "note": note})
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
        if len(ticket) > MAX_TICKET_LENGTH or not ticket.isprintable():
            raise ValidationError("")
        URLValidator(schemes=["http", "https"])(ticket)
    except ValidationError:
        raise InvalidArgument(
            f"The ticket must be an http or https link of at most {MAX_TICKET_LENGTH} characters."
        ) from None
    return ticket


def mail_about(rows: Sequence[SagaInstance], count: int, arguments: Mapping[str, Any]) -> None:
    """Sends one mail about `count` sagas that were escalated with these arguments. `rows` are the first of them."""
    try:
        assignee = arguments["assignee"]
        address = getattr(assignee, assignee.get_email_field_name(), "") if assignee else ""
        recipients = list(dict.fromkeys(filter(None, [address, *config().ESCALATION_EMAILS])))
        if recipients and rows:
            subject = _("Saga escalated: %(saga)s") if count == 1 else _("%(count)d sagas escalated")
            body = _body(rows[:MOST_IN_A_MAIL], count, name_of(arguments["actor"]), stored_note(arguments["note"]))
            send_mail(printable(subject % {"saga": rows[0], "count": count}), body, None, recipients)
    except Exception as error:
        log(logging.ERROR, rows[0], progress_of(rows[0]), "escalated, but the mail failed", error=error)


def _body(rows: Sequence[SagaInstance], count: int, actor: str, note: str) -> str:
    facts = [(_("Escalated by"), actor), (_("Note"), note), (_("Ticket"), rows[0].ticket)]
    parts = ["\n".join(f"{label}: {value}" for label, value in facts if value)]
    for row in rows:
        step, error = blocker(progress_of(row)) or (row.current_step, _("Overdue"))
        lines = [
            f"{row} ({row.get_state_display()})",
            f"{step}: {error}",
            admin_link("sagainstance_change", row.pk) or str(row.pk),
        ]
        parts.append("\n".join(map(printable, lines)))
    if count > len(rows):
        parts.append(_("And %(count)d more.") % {"count": count - len(rows)})
    return printable_lines("\n\n".join(filter(None, parts)))
