"""The shape of a plan, which records how its flat list of step names is nested.

The shape is stored with each saga, so that a deploy cannot change it. Stored sagas must stay readable, so only ever add
to this format.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple


class Kind(StrEnum):
    STEP = "step"
    IF = "if"
    SUB_SAGA = "sub_saga"
    FOR_EACH = "for_each"
    PARALLEL = "parallel"


@dataclass(frozen=True, slots=True)
class Node:
    """Describes one step of a plan: its kind, its options and what is nested in it."""

    kind: Kind = Kind.STEP
    optional: bool = False
    #: The lengths of an `If`'s arms, which follow it in the plan.
    then: int = 0
    otherwise: int = 0
    #: At most this many of a group's children run at once.
    concurrency: int = 1
    tolerant: bool = False
    branches: "tuple[Layout, ...]" = ()

    @property
    def is_group(self) -> bool:
        return self.kind not in (Kind.STEP, Kind.IF)


#: The keys of a stored node, and the attributes that they hold.
NODE_KEYS = {
    "kind": "kind",
    "optional": "optional",
    "then": "then",
    "otherwise": "otherwise",
    "concurrency": "concurrency",
    "tolerant": "tolerant",
    "branches": "branches",
}
PLAIN = Node()
_OPTIONAL = {"optional": True}


class Shape(Mapping[int, Node]):
    """The nodes of a plan, by index. A plain step has no node. A shape is never changed in place.

    It keeps the stored form, and decodes only the nodes that are asked for. A state machine's shape grows with every
    visit to a step, and an event must not pay for decoding all the earlier ones.
    """

    def __init__(self, data: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.data = data or {}
        self._decoded: dict[int, Node] = {}

    @classmethod
    def of(cls, nodes: Mapping[int, Node]) -> "Shape":
        return cls({str(index): _encode(node) for index, node in nodes.items() if node != PLAIN})

    def node_at(self, index: int) -> Node:
        return self[index] if str(index) in self.data else PLAIN

    def __getitem__(self, index: int) -> Node:
        if index not in self._decoded:
            self._decoded[index] = _decode(self.data[str(index)])
        return self._decoded[index]

    def __iter__(self) -> Iterator[int]:
        return map(int, self.data)

    def __len__(self) -> int:
        return len(self.data)

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Shape) and other.data == self.data)

    def __repr__(self) -> str:
        return f"Shape({self.data!r})"

    def without_optional(self, is_settled: Callable[[int], bool]) -> "Shape":
        """Leaves out the settled steps whose node says only that they are optional."""
        kept = {key: values for key, values in self.data.items() if values != _OPTIONAL or not is_settled(int(key))}
        return Shape(kept) if len(kept) < len(self.data) else self

    @cached_property
    def has_groups(self) -> bool:
        return any(values["kind"] != "if" for values in self.data.values() if "kind" in values)

    @cached_property
    def second_arms(self) -> list[tuple[int, int]]:
        """Lists a pair for each `If` with an `otherwise` arm: the index at which the arm begins, and the If's own."""
        ifs = ((int(index), values) for index, values in self.data.items() if "otherwise" in values)
        return [(index + values.get("then", 0) + 1, index) for index, values in ifs]


NO_SHAPE = Shape()


class Layout(NamedTuple):
    """A plan, which is a flat list of step names, together with its shape."""

    plan: tuple[str, ...] = ()
    shape: Shape = NO_SHAPE

    def then(self, other: "Layout") -> "Layout":
        moved = {str(len(self.plan) + int(index)): values for index, values in other.shape.data.items()}
        return Layout(self.plan + other.plan, Shape({**self.shape.data, **moved}) if moved else self.shape)


def _encode(node: Node) -> dict[str, Any]:
    values = {key: value for key, name in NODE_KEYS.items() if (value := getattr(node, name)) != getattr(PLAIN, name)}
    if node.branches:
        values["branches"] = [[list(branch.plan), branch.shape.data] for branch in node.branches]
    return values


def _decode(values: Mapping[str, Any]) -> Node:
    known = {name: values[key] for key, name in NODE_KEYS.items() if key in values}
    known["kind"] = Kind(values.get("kind", Kind.STEP))
    known["branches"] = tuple(Layout(tuple(plan), Shape(data)) for plan, data in values.get("branches", ()))
    return Node(**known)
