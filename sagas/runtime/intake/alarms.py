"""Making it known that a gate has closed or opened, and waking the sagas that were called."""

import logging

from django.core.mail import send_mail
from django.urls import NoReverseMatch, reverse
from django.utils.translation import gettext as _

from sagas._conf import config
from sagas._text import printable
from sagas.definition.gate import Gate
from sagas.runtime.intake.waking import wake_at
from sagas.runtime.logs import logger
from sagas.signals import gate_state_changed
from sagas.store.passage import Switch, Tidings


def spread(tidings: Tidings) -> None:
    """After the commit."""
    for queue, moment in tidings.wake.items():
        wake_at(queue, moment)
    for switch in tidings.switches:
        name, state = switch.gate.name, "closed" if switch.closed else "open"
        level, error = logging.ERROR if switch.closed else logging.WARNING, switch.error.partition("\n")[0]
        scope = "" if switch.value is None else f" for {switch.value!r}"
        logger.log(level, "%s", f"The gate {name!r} is {state}{scope}. {error}".strip(), extra={"saga_gate": name})
        try:
            if switch.value is None:
                gate_state_changed.send_robust(Gate, gate=switch.gate, state=state, error=switch.error)
            if switch.is_mailed and config().ESCALATION_EMAILS:
                _mail(switch)
        except (Exception, SystemExit):
            logger.exception("Could not make it known that the gate %r is %s.", name, state)


def _mail(switch: Switch) -> None:
    subject = _("Gate closed: %(gate)s") if switch.value is None else _("Gate closed for %(value)s: %(gate)s")
    subject %= {"gate": switch.gate.name, "value": switch.value}
    advice = _(
        "Sagas wait at it, and it opens by itself once a probe gets an answer. "
        "If it closes again within an hour, no more mail is sent."
    )
    parts = [printable(switch.error), advice, _link()]
    send_mail(printable(subject), "\n\n".join(filter(None, parts)), None, list(config().ESCALATION_EMAILS))


def _link() -> str:
    try:
        return config().BASE_URL.rstrip("/") + reverse("admin:sagas_sagainstance_gates")
    except (NoReverseMatch, AttributeError):  # No admin, or no URLs at all.
        return ""
