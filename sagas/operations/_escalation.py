import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.core.mail import send_mail
from django.core.validators import URLValidator
from django.urls import NoReverseMatch, reverse
from django.utils.translation import gettext as _

from sagas._conf import config
from sagas._text import printable
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.models.instance import MAX_TICKET_LENGTH
from sagas.models.progress import progress_of
from sagas.operations._base import Actor, Target, name_of, operating
from sagas.runtime.intake.announcing import after_commit, sender_of
from sagas.runtime.logs import log
from sagas.signals import saga_escalated
from sagas.store.columns import blocker

if TYPE_CHECKING:
    from django.contrib.auth.base_user import AbstractBaseUser

_MOST_IN_A_MAIL = 20


@dataclass(frozen=True)
class _Notice:
    row: SagaInstance
    assignee: "AbstractBaseUser | None"
    actor: str
    note: str


_digest: ContextVar[list[_Notice] | None] = ContextVar("digest", default=None)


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
    ticket = check_ticket(ticket)
    if assignee is not None and not (isinstance(assignee, get_user_model()) and assignee.pk is not None):
        raise InvalidArgument(f"The assignee must be a saved user, not {assignee!r}.")
    with operating("escalate", saga, actor, note, expected_version) as operation:
        operation.columns["escalated_at"] = operation.move.now
        if assignee is not None:
            operation.columns["assignee_id"] = assignee.pk
        if ticket:
            operation.columns["ticket"] = ticket
        operation.entry["detail"] = " ".join(filter(None, [name_of(assignee), ticket]))
    row = operation.row
    after_commit(saga_escalated.send_robust, sender_of(row), instance=copy.copy(row), actor=actor, note=note)
    notice = _Notice(row, assignee, name_of(actor), operation.entry["note"])
    if (digest := _digest.get()) is None:
        after_commit(_mail, [notice])
    else:
        digest.append(notice)
    return row


@contextmanager
def one_mail() -> Iterator[None]:
    """Escalations in the block, which share an assignee and a note, are reported in a single mail."""
    notices: list[_Notice] = []
    token = _digest.set(notices)
    try:
        yield
    finally:
        _digest.reset(token)
    if notices:
        after_commit(_mail, notices)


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


def _mail(notices: Sequence[_Notice]) -> None:
    first = notices[0]
    try:
        assignee = first.assignee
        address = getattr(assignee, assignee.get_email_field_name(), "") if assignee else ""
        recipients = list(dict.fromkeys(filter(None, [address, *config().ESCALATION_EMAILS])))
        if recipients:
            send_mail(printable(_subject(notices)), _body(notices), None, recipients)
    except Exception as error:
        log(logging.ERROR, first.row, progress_of(first.row), "escalated, but the mail failed", error=error)


def _subject(notices: Sequence[_Notice]) -> str:
    if len(notices) == 1:
        return _("Saga escalated: %(saga)s") % {"saga": notices[0].row}
    return _("%(count)d sagas escalated") % {"count": len(notices)}


def _body(notices: Sequence[_Notice]) -> str:
    first = notices[0]
    facts = [(_("Escalated by"), first.actor), (_("Note"), first.note), (_("Ticket"), first.row.ticket)]
    parts = ["\n".join(f"{label}: {value}" for label, value in facts if value)]
    for notice in notices[:_MOST_IN_A_MAIL]:
        row = notice.row
        step, error = blocker(progress_of(row)) or (row.current_step, _("Overdue"))
        lines = [f"{row} ({row.get_state_display()})", f"{step}: {error}", _link(row)]
        parts.append("\n".join(map(printable, lines)))
    if len(notices) > _MOST_IN_A_MAIL:
        parts.append(_("And %(count)d more.") % {"count": len(notices) - _MOST_IN_A_MAIL})
    return "\n\n".join(filter(None, parts))


def _link(row: SagaInstance) -> str:
    try:
        return config().BASE_URL.rstrip("/") + reverse("admin:sagas_sagainstance_change", args=[row.pk])
    except (NoReverseMatch, AttributeError):  # No admin, or no URLs at all.
        return str(row.pk)
