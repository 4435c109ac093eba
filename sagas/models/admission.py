"""What one commit of a saga asks of gates, pauses and locks, and what it is answered."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from sagas.definition.gate import Gate

#: The columns of a saga that stands at no barrier.
NO_BARRIER: dict[str, Any] = {"barrier": None, "lane": None, "place": None}


class EnterGate(NamedTuple):
    gate: Gate
    lane: str


class CheckPause(NamedTuple):
    """Hold it if this saga type is paused."""

    saga_type: str


class TakeLocks(NamedTuple):
    names: tuple[str, ...]
    #: False if it is in line for them already.
    is_new: bool
    #: A late finisher has reopened it.
    goes_first: bool


Requirement: TypeAlias = EnterGate | CheckPause | TakeLocks


class GateChange(NamedTuple):
    """A gate has closed or opened, as a whole or for one value of its `per`."""

    gate: Gate
    closed: bool
    error: str
    is_mailed: bool
    value: str | None = None


@dataclass(slots=True)
class Notices:
    """What is to be made known after the commit."""

    switches: list[GateChange] = field(default_factory=list)
    #: For each queue, when the first of the sagas that were called is due.
    wake: dict[str, datetime] = field(default_factory=dict)
