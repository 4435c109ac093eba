"""The saga types that this process knows, by name."""

from sagas._conf import config
from sagas._text import suggest
from sagas.definition.blueprint import Blueprint
from sagas.definition.gate import Gate
from sagas.errors import DefinitionError, UnknownSagaType

blueprints: dict[str, Blueprint] = {}


def _path(blueprint: Blueprint) -> str:
    cls = type(blueprint.saga)
    return f"{cls.__module__}.{cls.__qualname__}"


def register(blueprint: Blueprint) -> None:
    if holder := blueprints.get(blueprint.name):
        # A class that is declared inside a function, such as a test, is created again by each call.
        redeclared = _path(holder) == _path(blueprint) and "<locals>" in _path(holder)
        if not redeclared:
            raise DefinitionError(
                f"Two sagas are named {blueprint.name!r}: {_path(holder)} and {_path(blueprint)}. Rename one."
            )
    _check_gates(blueprint)
    blueprints[blueprint.name] = blueprint


def _check_gates(new: Blueprint) -> None:
    first: dict[str, tuple[Gate, str]] = {}
    for blueprint in [*(each for each in blueprints.values() if each.name != new.name), new] if new.gates else ():
        for step, gate in blueprint.gates.items():
            other, user = first.setdefault(gate.name, (gate, here := f"{blueprint.name}, step {step}"))
            if other != gate:
                raise DefinitionError(
                    f"Two different gates are named {gate.name!r}: those of {user} and of {here}. "
                    "Declare it once and import it, or rename one."
                )


def gates() -> dict[str, Gate]:
    """Returns the gates that the registered steps use, by name."""
    return {gate.name: gate for blueprint in blueprints.values() for gate in blueprint.gates.values()}


def lookup(name: str) -> Blueprint:
    try:
        return blueprints[name]
    except KeyError:
        hint = suggest(name, blueprints) or " Sagas are found in the sagas.py of each installed app."
        raise UnknownSagaType(f"No saga is named {name!r}.{hint}") from None


def queues() -> list[str]:
    """Returns the queues that the registered sagas use."""
    return sorted({queue for blueprint in blueprints.values() for queue in blueprint.queues()} or {config().QUEUE})
