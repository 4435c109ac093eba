"""Short ways to declare, start and read sagas."""

from sagas import Saga, operations
from sagas.definition import registry
from sagas.models import SagaInstance
from tests.lab.script import Script


def declare(*steps, name="test.saga", bases=(), context=Script, **attributes):
    """Declaring a name again is a deploy: the new code replaces the old."""
    registry.blueprints.pop(name, None)

    class Base(Saga[context]):
        pass

    return type("Declared", (*bases, Base), {"name": name, "steps": list(steps), **attributes})


def scripted(**script):
    """`undo_B="fail ok"` makes the first undo of B fail."""
    spaced = {name if name.startswith("on_") else name.replace("_", " "): turns for name, turns in script.items()}
    return Script(script={name: turns.split() for name, turns in spaced.items()})


def fresh(saga):
    return SagaInstance.objects.get(pk=saga.pk)


def ended(saga):
    return operations.wait(saga, timeout=45)


def outcomes(saga, step=None):
    return [entry.outcome for entry in saga.history.all() if step in (None, entry.step)]
