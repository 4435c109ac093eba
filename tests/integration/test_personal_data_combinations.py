"""Erasure and key rotation, where they meet restarts, events, gates and rechecks."""

import pytest

from sagas import Event, Gate, Parallel, Result, Retry, Step, SubSaga, WaitFor, operations
from sagas.errors import NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.runtime.executor.writers import DirectWriter
from sagas.testing import drain
from tests.lab import provider
from tests.lab.private import MARKER, new_key
from tests.lab.sagas import Await, Go
from tests.lab.script import Script, Scripted
from tests.support.dumps import dump_database
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize("forget_key", [False, True])
def test_erasing_an_old_tree_leaves_the_event_that_is_kept_for_its_restart(forget_key):
    payment = declare(Scripted("Charge"), Await(), name="test.payment")

    class Pay(SubSaga[Script, Script]):
        saga = payment

        def context_for(self, ctx):
            return Script()

        def key_for(self, ctx, child):
            return "payment-7"

    old = declare(Scripted("Reserve", retry=Retry(delay=60)), Pay()).start(scripted(Reserve="ok raise ok"), key="k")
    drain()
    operations.cancel(old)
    drain()
    new = operations.restart(old)
    payment.send("payment-7", Go(by="bank"))
    drain()
    operations.erase(old, forget_key=forget_key)
    drain(advance=3600)
    assert fresh(new).state == "completed"


class Chargeback(Event):
    must_be_handled = True
    amount: int = 0


def test_erasing_keeps_a_pending_event_that_must_be_handled():
    class Waits(WaitFor[Script, Chargeback]):
        pass

    declared = declare(Waits())
    saga = declared.start({}, key="k")
    declared.send("k", Chargeback())
    drain()
    event = declared.send("k", Chargeback(amount=500))
    with pytest.raises(NotApplicable, match="must be handled, and is still pending"):
        operations.erase(saga)
    drain(advance=60)
    assert SagaEvent.objects.unhandled().get(pk=event.pk).payload == {"amount": 500}


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)  # A dump shows only what is committed.
def test_nothing_is_left_after_locks_corrections_and_a_restart(configure):
    configure(DEFAULTS="0.3", ENCRYPTION_KEYS=[new_key()])

    class Asks(Step[provider.Order]):
        def execute(self, ctx):
            if ctx.payment != f"{MARKER} good":
                return Result.needs_operator(f"Bad {ctx.email}", fields=["payment"])
            return None

    attributes = {"locks": lambda self, ctx: [ctx.email], "search_fields": ["email"], "context": provider.Order}
    declared = declare(Asks(), Parallel(provider.Pay(provider.Provider()), provider.Refuses()), **attributes)
    sagas = [declared.start({"email": MARKER}, key=f"{MARKER}{n}") for n in range(2)]
    for saga in sagas:
        drain()
        operations.escalate(saga, note=MARKER, ticket=f"https://t/{MARKER}")
        operations.retry(saga, context={"payment": f"{MARKER} good"}, note=MARKER)
    drain()
    operations.restart(sagas[0], context={"payment": f"{MARKER} good"}, note=MARKER)
    drain()
    assert MARKER in dump_database()
    for saga in SagaInstance.objects.search(MARKER):
        operations.erase(saga, forget_key=True)
    assert [line for line in dump_database().splitlines() if MARKER in line] == []


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("method", ["execute", "verify_execute"])
def test_erasing_clears_the_outages_of_steps_and_questions_from_a_gate(method):
    bank, count = provider.Provider(), iter(range(99))

    def down():
        raise ConnectionResetError(f"Request {next(count)} for {MARKER}\n" + "x" * 20_000)

    gate = Gate("bank", trip_after=2, probe_every=5, per=lambda ctx: "all")
    bank.will(**{"execute": ["lose_reply"], method: [down] * 4})
    saga = declare(provider.Pay(bank, gate=gate, settle_time=0), context=provider.Order).start({})
    drain(advance=3 * 3600)
    assert MARKER in dump_database()
    operations.erase(saga)
    assert [line[:150] for line in dump_database().splitlines() if MARKER in line] == []


def test_a_rotation_keeps_what_a_recheck_stores(configure, command, monkeypatch):
    """The answer's checkpoint is refused once, as it is while a rotation has the row locked."""
    old, new, bank = new_key(), new_key(), provider.Provider()
    configure(ENCRYPTION_KEYS=[old])
    saga = declare(provider.Pay(bank, settle_time=0), context=provider.Order).start({"email": "a"})
    drain()
    configure(ENCRYPTION_KEYS=[new, old])
    usual = DirectWriter.write

    def locked(*args):
        monkeypatch.setattr(DirectWriter, "write", usual)
        command("rotate-keys")
        return False

    bank.will(verify_execute=[lambda: monkeypatch.setattr(DirectWriter, "write", locked) or True])
    operations.recheck(saga)
    drain(advance=60)
    assert (bank.calls, fresh(saga).context.payment) == (["execute", "verify_execute"], "found")
