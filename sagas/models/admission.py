"""What a checkpoint can require of gates, pauses and locks, and the notices that follow from the answer."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from sagas.definition.gate import Gate

#: The column values of a saga that neither waits at a barrier nor is inside one. See `sagas.models.limits`.
NO_BARRIER: dict[str, Any] = {"barrier": None, "lane": None, "place": None}


class EnterGate(NamedTuple):
    gate: Gate
    lane: str


class CheckPause(NamedTuple):
    """Holds the saga back if this saga type is paused."""

    saga_type: str


class TakeLocks(NamedTuple):
    names: tuple[str, ...]
    #: False if the saga is already waiting for these locks.
    is_new: bool
    #: The saga goes ahead of all that wait, because a late result has reopened it.
    goes_first: bool


Requirement: TypeAlias = EnterGate | CheckPause | TakeLocks


class GateChange(NamedTuple):
    """A gate has tripped (`closed` is True) or opened, either as a whole or for one value of its `per`."""

    gate: Gate
    tripped: bool
    error: str
    is_mailed: bool
    value: str | None = None


@dataclass(slots=True)
class Notices:
    """The signals, mails and wake-ups to send after the commit."""

    gate_changes: list[GateChange] = field(default_factory=list)
    #: For each queue, the earliest time at which a waiting saga was made due.
    wake: dict[str, datetime] = field(default_factory=dict)
