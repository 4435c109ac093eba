"""The shape of a plan. It is stored with each saga, so that no deploy changes it: only ever add to this format."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple


class Kind(StrEnum):
    STEP = "step"
    IF = "if"
    SUB_SAGA = "sub_saga"
    FOR_EACH = "for_each"
    PARALLEL = "parallel"


@dataclass(frozen=True, slots=True)
class Node:
    """What there is to know about one place of a plan, beyond its name."""

    kind: Kind = Kind.STEP
    optional: bool = False
    #: The lengths of an `If`'s arms, which follow it in the plan.
    then: int = 0
    otherwise: int = 0
    #: How many of a group's children run at once.
    concurrency: int = 1
    tolerant: bool = False
    branches: "tuple[Layout, ...]" = ()

    @property
    def is_group(self) -> bool:
        return self.kind not in (Kind.STEP, Kind.IF)


PLAIN = Node()


class Layout(NamedTuple):
    plan: tuple[str, ...] = ()
    #: By index. A plain step has no node.
    shape: Mapping[int, Node] = {}

    def then(self, other: "Layout") -> "Layout":
        moved = {len(self.plan) + index: node for index, node in other.shape.items()}
        return Layout(self.plan + other.plan, {**self.shape, **moved})


def shape_to_data(shape: Mapping[int, Node]) -> dict[str, Any]:
    def data(node: Node) -> dict[str, Any]:
        values = {each.name: getattr(node, each.name) for each in fields(Node)}
        values["branches"] = tuple((branch.plan, shape_to_data(branch.shape)) for branch in node.branches)
        return {name: value for name, value in values.items() if value != getattr(PLAIN, name)}

    return {str(index): data(node) for index, node in shape.items()}


def shape_from_data(data: Mapping[str, Any]) -> dict[int, Node]:
    def node(values: Mapping[str, Any]) -> Node:
        known = {each.name: values[each.name] for each in fields(Node) if each.name in values}
        known["kind"] = Kind(values.get("kind", Kind.STEP))
        known["branches"] = tuple(Layout(tuple(plan), shape_from_data(of)) for plan, of in values.get("branches", ()))
        return Node(**known)

    return {int(index): node(values) for index, values in data.items()}
