"""What one commit of a saga asks of gates, pauses and locks, and what it is answered."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from sagas.definition.gate import Gate

#: The columns of a saga that stands at no barrier.
NOWHERE: dict[str, Any] = {"barrier": None, "lane": None, "place": None}


class Enter(NamedTuple):
    gate: Gate
    lane: str


class Halt(NamedTuple):
    """Hold it if this saga type is paused."""

    saga_type: str


class Take(NamedTuple):
    names: tuple[str, ...]
    #: False if it is in line for them already.
    is_new: bool
    #: A late finisher has reopened it.
    goes_first: bool


Need: TypeAlias = Enter | Halt | Take


class Switch(NamedTuple):
    """A gate has closed or opened, as a whole or for one value of its `per`."""

    gate: Gate
    closed: bool
    error: str
    is_mailed: bool
    value: str | None = None


@dataclass(slots=True)
class Tidings:
    """What is to be made known after the commit."""

    switches: list[Switch] = field(default_factory=list)
    #: For each queue, when the first of the sagas that were called is due.
    wake: dict[str, datetime] = field(default_factory=dict)
