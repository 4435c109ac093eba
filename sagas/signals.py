"""Signals, sent after commit by the process that made the change.

The sender is the saga's class, or `SagaInstance` where this process lacks that class. A receiver's
exception is logged and harms nothing. A crash between the commit and the signal loses the signal, so
work that must happen belongs in a hook.
"""

from django.dispatch import Signal

__all__ = ["gate_state_changed", "saga_escalated", "saga_state_changed"]

#: Arguments: `instance`, `previous` (None for a new saga) and `state`.
saga_state_changed = Signal()

#: Arguments: `instance`, `actor` and `note`.
saga_escalated = Signal()

#: The sender is `Gate`. Arguments: `gate`, `state` ("open", or "closed" for a gate that has tripped) and `error`, which
#: tripped it.
gate_state_changed = Signal()
