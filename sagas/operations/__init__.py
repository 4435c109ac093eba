"""The operations that change a saga from outside. The admin and the management command both call them.

Each repair takes an instance or an id, checks the saga's current state, joins the caller's transaction, and returns the
fresh instance. `actor` is a user or a name, and goes into the history with `note`. With `expected_version`, a saga that
has changed since that version is left alone. An operation that does not apply raises `NotApplicable`, which says why.
"""

from sagas.operations._erasing import erase
from sagas.operations._escalation import escalate
from sagas.operations._pausing import pause, resume
from sagas.operations._rechecks import dismiss, recheck
from sagas.operations._repairs import cancel, mark_done, resolve, restart, retry
from sagas.operations._waiting import await_saga, wait

__all__ = [
    "await_saga",
    "cancel",
    "dismiss",
    "erase",
    "escalate",
    "mark_done",
    "pause",
    "recheck",
    "resolve",
    "restart",
    "resume",
    "retry",
    "wait",
]
