import signal
import time

import pytest
from django.db import IntegrityError, transaction
from pydantic import create_model
from redis import Redis

from sagas import SagaContext, Step, operations
from sagas.errors import ConfigurationError, InsideTransaction, InvalidArgument, InvalidContext, WaitTimeout
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.journal import ran
from tests.lab.models import Write
from tests.lab.sagas import BacksOff, Hooked, Mixed, Plain
from tests.lab.script import Scripted, writes
from tests.support.sagas import declare, fresh, scripted
from tests.support.threads import in_threads
from tests.unit.test_codec import EXACT

pytestmark = pytest.mark.django_db
committing = pytest.mark.django_db(transaction=True)


def test_a_new_saga():
    first, second = Plain.start({"done": ["x"]}), Plain.start({})
    assert (first.state, first.key, first.current_step, first.context.done) == ("pending", str(first.id), "A", ["x"])
    assert (first.id.version, first.id < second.id, first._state.adding) == (7, True, False)
    assert list(SagaInstance.objects.active().order_by("id")) == [first, second]


@pytest.mark.without_defaults
def test_a_second_start_returns_the_holder_whatever_its_state_or_input():
    first = Plain.start({}, key=7)
    drain()
    again = Plain.start(scripted(A="fail"), key="7")
    assert (again.pk, again.state, SagaInstance.objects.count()) == (first.pk, "completed", 1)
    assert Hooked.start({}, key="7") != first


def test_keys_are_exact_on_every_database():
    keys = ["abc", "ABC", "ábc", "abc ", "\U0001f4b3" * 255, "\U0001f4b4" * 255]
    ids = [Plain.start({}, key=key).pk for key in keys]
    assert [SagaInstance.objects.get(key=key).pk for key in keys] == ids


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"key": ""}, InvalidArgument, "1 to 255"),
        ({"key": "k" * 256}, InvalidArgument, "has 256"),
        ({"key": "a\x00"}, InvalidArgument, "NUL"),
        ({"key": 1.5}, InvalidArgument, "not float"),
        ({"delay": -1}, InvalidArgument, "delay must be zero or more"),
        ({"context": {"done": 5}}, InvalidContext, "done: Input should be a valid list"),
    ],
)
def test_bad_input_stores_nothing(arguments, error, message):
    with pytest.raises(error, match=message):
        Plain.start(**{"context": {}, **arguments})
    assert not SagaInstance.objects.exists()


def test_a_missing_queue_stores_nothing():
    with pytest.raises(ConfigurationError, match="queue 'othr', which is not in RQ_QUEUES. Did you mean 'other'"):
        declare(Scripted("A"), Scripted("B", queue="othr")).start({})
    assert not SagaInstance.objects.exists()


def test_a_context_comes_back_exactly_from_this_database():
    fields = {f"f{index}": (annotation, ...) for index, (annotation, _) in enumerate(EXACT)}
    model = create_model("Everything", __base__=SagaContext, touched=(bool, False), **fields)
    values = {f"f{index}": value for index, (_, value) in enumerate(EXACT)}

    class Touch(Step[SagaContext]):
        def execute(self, ctx):
            ctx.touched = True

    saga = declare(Touch(), context=model).start(values)
    drain()
    assert repr(fresh(saga).context) == repr(model(touched=True, **values))


def test_a_delay_holds_the_saga_back():
    saga = Plain.start({}, delay=60)
    drain(advance=40)
    assert fresh(saga).state == "pending"
    drain(advance=21)
    assert fresh(saga).state == "completed"


@committing
def test_twenty_concurrent_starts_with_one_key_make_one_saga():
    def start(number):
        with transaction.atomic():
            saga = Plain.start({}, key="k")
            Write.objects.create(key="k", action=str(number))
        return saga.pk

    assert set(in_threads(start, 20)) == {SagaInstance.objects.get().pk}
    assert len(writes("k")) == 20


@committing
def test_wake_ups_are_sent_after_commit_and_coalesced(valkey):
    with Redis.from_url(valkey.url) as redis:
        with transaction.atomic():
            Plain.start({})
            assert redis.keys() == []
        for _ in range(5):
            Plain.start({})
            redis.delete("rq:sagas:wake:default")  # As if it had expired, with no worker about.
        assert redis.llen("rq:queue:default") == 1


@committing
@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP])
def test_a_start_commits_while_redis_refuses_or_hangs(valkey, signum, caplog):
    valkey.process.send_signal(signum)
    later = []
    began = time.monotonic()
    with transaction.atomic():
        sagas = [Plain.start({}) for _ in range(20)]
        transaction.on_commit(lambda: later.append(True))
    # Not a measure of speed: with redis-py's own timeouts, this would take minutes.
    assert time.monotonic() - began < 4
    assert (SagaInstance.objects.count(), later) == (len(sagas), [True])
    assert "Could not wake the queue" in caplog.text


@committing
def test_run_drives_the_saga_here_with_no_redis(caplog):
    saga = Hooked.run(scripted(C="fail"), key="k")
    assert (saga.state, ran("k")) == ("compensated", ["A", "B", "C", "undo B", "undo A", "on_compensated"])
    assert Hooked.run({}, key="k") == saga
    assert "Could not wake" not in caplog.text


@committing
@pytest.mark.parametrize(("saga", "script", "step"), [(BacksOff, {"B": "raise ok"}, "B"), (Mixed, {}, "C")])
def test_run_leaves_a_pause_or_another_queues_step_to_workers(saga, script, step):
    instance = saga.run(scripted(**script))
    assert (instance.state, instance.current_step) == ("running", step)
    drain(advance=3)
    assert fresh(instance).state == "completed"


def test_run_and_wait_refuse_inside_a_transaction():
    with transaction.atomic():
        with pytest.raises(InsideTransaction, match=r"Use start\(\)"):
            Plain.run({})
        assert not SagaInstance.objects.exists()
        with pytest.raises(InsideTransaction):
            operations.wait(Plain.start({}))


def test_wait_gives_up():
    with pytest.raises(WaitTimeout, match="still pending"):
        operations.wait(Plain.start({}), timeout=0)


@committing
@pytest.mark.parametrize("atomic", [True, False])
@pytest.mark.without_defaults
def test_a_violated_constraint_is_the_steps_error_even_at_commit(atomic):
    saga = declare(Scripted("A"), Scripted("B", atomic=atomic)).run(scripted(B="orphan"), key="k")
    assert (saga.state, ran("k"), writes("k")) == ("compensated", ["A", "B", "undo A"], [])
    assert "IntegrityError" in saga.original_error


@committing
def test_an_atomic_steps_commit_stands_if_its_callback_raises():
    class Careless(Scripted):
        def execute(self, ctx):
            transaction.on_commit(lambda: 1 / 0)
            return super().execute(ctx)

    saga = declare(Careless("A", atomic=True), Scripted("B")).run({}, key="k")
    assert (saga.state, ran("k"), writes("k")) == ("completed", ["A", "B"], ["A"])


@committing
def test_an_atomic_step_that_swallows_a_database_error_fails():
    class Swallows(Scripted):
        def execute(self, ctx):
            first = Write.objects.get()
            with pytest.raises(IntegrityError):
                Write.objects.create(pk=first.pk)

    saga = declare(Scripted("A", atomic=True), Swallows("B", atomic=True)).run({}, key="k")
    assert (saga.state, writes("k")) == ("compensated", ["A", "undo A"])
    assert "swallowed a database error" in saga.original_error


@pytest.mark.without_defaults
def test_start_many_returns_the_holders_in_order_with_few_statements(django_assert_max_num_queries):
    held = Plain.start({}, key="7")
    contexts = [{"done": [str(number)]} for number in [*range(2100, 0, -1), 5]]
    with django_assert_max_num_queries(8):
        sagas = Plain.start_many(iter(contexts), key=lambda ctx: ctx.done[0])
    assert [saga.key for saga in sagas] == [context["done"][0] for context in contexts]
    assert (sagas[-8], sagas[-1], SagaInstance.objects.count()) == (held, sagas[-6], 2100)
    assert (fresh(sagas[0]).context.done, fresh(held).context.done, Plain.start_many([])) == (["2100"], [], [])


def test_start_many_joins_the_transaction_and_its_sagas_run():
    with transaction.atomic():
        Plain.start_many([{}, {}])
        transaction.set_rollback(True)
    sagas = Plain.start_many([{}, scripted(B="fail")])
    drain()
    assert ([fresh(saga).state for saga in sagas], SagaInstance.objects.count()) == (["completed", "compensated"], 2)


@pytest.mark.parametrize(
    ("contexts", "key", "message"),
    [
        ([{}, {"done": 5}], None, "at index 1: Script: done: Input should be a valid list"),
        ([{}], lambda ctx: None, "at index 0: A key must be"),
        ([{}], "order", "`key` must be a function"),
        ({"done": []}, None, "an iterable of contexts, not a dict"),
    ],
)
def test_start_many_stores_nothing_of_bad_input(contexts, key, message):
    with pytest.raises((InvalidArgument, InvalidContext), match=message):
        Plain.start_many(contexts, key=key)
    assert not SagaInstance.objects.exists()
