"""Sagas that hold state which no released worker knows. Released code imports them too, and ignores what is new."""

import enum

import sagas
from sagas import Result, Retry, Saga, SagaContext, StateMachine, Step, Transition, operations
from tests.lab import journal
from tests.lab.sagas import Go

IS_TODAY = hasattr(Result, "needs_operator")


class Data(SagaContext):
    address: str = "Elm St"
    is_reply_lost: bool = False


def witness(ctx, action):
    facts = {"idempotency_key": ctx.saga.idempotency_key, "execute_key": ctx.saga.execute_key}
    journal.note(ctx.saga.key, action, code=sagas.__file__, **facts)


class Call(Step[Data]):
    def execute(self, ctx):
        witness(ctx, self.name)
        if ctx.is_reply_lost:
            raise ConnectionResetError
        return Result.needs_operator("No such street.", fields=["address"]) if not ctx.address else None

    def compensate(self, ctx):
        witness(ctx, f"undo {self.name}")


class Asked(Call):
    retry, settle_time = Retry(delay=0), 0

    def verify_execute(self, ctx):
        return True if journal.calls("provider") else None

    def verify_compensate(self, ctx):
        """The refund has bounced, until it is made again."""
        return journal.ran(ctx.saga.key).count("undo Asked") > 0


class Temporary(Call):
    always_undo = True


class Refuse(Step[Data]):
    def execute(self, ctx):
        return Result.failure("No.")


class Asking(Saga[Data]):
    name, steps = "features.asking", [Asked()]


class Refunded(Saga[Data]):
    name, steps, search_fields = "features.refunded", [Asked(), Refuse()], ["address"]


class Corrected(Saga[Data]):
    name, steps = "features.corrected", [Call(), Refuse()]


class Cleaning(Saga[Data]):
    name, steps = "features.cleaning", [Temporary(), Call()]


class Phase(enum.Enum):
    ON, OFF = 1, 2


class Committing(StateMachine[Data]):
    name, phases, initial, final = "features.committing", Phase, Phase.ON, Phase.OFF
    transitions = [
        Transition(Phase.ON, on=Go, step=Call(), to=Phase.ON, **({"commit": True} if IS_TODAY else {})),
        Transition(Phase.ON, after=3_000_000_000, to=Phase.OFF),
    ]


#: What each saga still has to do after `store_all`, and the state in which it then is.
EXPECTED = {
    "asking": ("completed", []),
    "refunded": ("compensated", ["undo Asked"]),
    "corrected": ("compensated", ["Call", "undo Call"]),
    "stopped": ("failed", []),
    "cleaning": ("completed", ["Temporary", "Call", "undo Temporary"]),
    "committing": ("waiting", ["Call"]),
}


def store_all():
    """Returns the idempotency keys that have been used so far, and empties the journal."""
    from sagas.testing import drain

    Asking.start({"is_reply_lost": True}, key="asking")
    refunded = Refunded.start({}, key="refunded")
    corrected = Corrected.start({"address": ""}, key="corrected")
    Corrected.start({"address": ""}, key="stopped")
    Committing.start({}, key="committing")
    Committing.send("committing", Go())
    drain()
    operations.recheck(refunded)
    operations.retry(corrected, context={"address": "Elm St"})
    Cleaning.start({}, key="cleaning")
    Committing.send("committing", Go())
    used = {call["idempotency_key"] for key in EXPECTED for call in journal.calls(key)}
    for key in EXPECTED:
        journal._path(key).unlink(missing_ok=True)
    return used


def outcomes():
    from sagas.models import SagaInstance

    return {saga.key: (saga.state, journal.ran(saga.key)) for saga in SagaInstance.objects.filter(key__in=EXPECTED)}
