"""`operations.erase` and `sagas erase`."""

import io
import json
import tracemalloc
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

from sagas import ForEach, Parallel, Sleep, operations
from sagas.definition import registry
from sagas.engine.actions import Succeeded
from sagas.errors import InvalidContext, NotApplicable, StaleVersion
from sagas.models import SagaEvent, SagaInstance
from sagas.models.erased import is_erased
from sagas.models.progress import progress_of
from sagas.models.recheck import Recheck
from sagas.operations._erasing import describe_erasure
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.trees import late_results
from sagas.testing import drain
from tests.lab import provider
from tests.lab.journal import ran
from tests.lab.private import MARKER, Confirmed, Order, Parcel, Person, carrier, marked, new_key, start_order
from tests.lab.sagas import Hooked, Plain
from tests.support.pages import LIST, text, url
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def undone(configure):
    configure(CARRY=[carrier])
    saga = start_order("k", "Ship")
    drain()
    return fresh(saga)


@pytest.mark.slow
def test_an_erased_saga_keeps_its_outline_and_its_pages(undone, admin_client, command, configure):
    kept = "pk", "saga_type", "key", "state", "reason", "created_at", "completed_at"
    before, progress = list(SagaInstance.objects.order_by("pk").values(*kept)), undone.progress()
    saga = operations.erase(undone, actor="ann", note="Request 7")
    assert (list(SagaInstance.objects.order_by("pk").values(*kept)), saga.progress()) == (before, progress)
    assert saga.history.values_list("outcome", "actor", "note").last() == ("erase", "ann", "Request 7")
    pages = [
        LIST,
        reverse("admin:sagas_sagainstance_overview"),
        f"/admin/sagas/sagaevent/{saga.events.get().pk}/change/",
        reverse("admin:sagas_sagainstance_download", args=[saga.pk]),
    ]
    for page in [*pages, *map(url, SagaInstance.objects.all())]:
        response = admin_client.get(page)
        assert (page, response.status_code, MARKER in text(response)) == (page, 200, False)
    assert json.loads(command("show", saga.pk, "--json"))["context"] == {}
    with pytest.raises(InvalidContext, match="has been erased"):
        _ = saga.context
    with pytest.raises(NotApplicable, match="has been erased"):
        operations.restart(saga)
    configure(STRICT=True)
    assert Order.start({"email": "another"}, key="k") == saga
    command("reindex")
    assert not SagaInstance.objects.search(marked("input")).exists()


def test_the_description_counts_what_goes_and_writes_nothing(undone):
    with CaptureQueriesContext(connection) as queries:
        found = describe_erasure(undone, forget_key=True)
    assert {query["sql"].split()[0] for query in queries} == {"SELECT"}
    assert (found.refusal, found.sagas, found.events, found.rechecks) == ("", 5, 1, 0)
    assert "the payload of 1 event" in found.lines()
    assert "will start a new saga" in found.lines()[-1]
    operations.erase(undone)
    after = describe_erasure(undone)
    assert (found.history_entries > 0, found.search_values > 0) == (True, True)
    assert (after.history_entries, after.events, after.search_values) == (0, 0, 0)


@pytest.mark.slow
def test_other_sagas_keep_their_data(undone, command):
    other = start_order("other", "Ship")
    drain()
    before = command("show", other.pk, "--json")
    operations.erase(undone, forget_key=True)
    assert command("show", other.pk, "--json") == before
    assert list(SagaInstance.objects.search(marked("input"))) == [other]


def test_forgetting_the_key_frees_it_even_later(undone):
    operations.erase(undone)
    Order.send("k", Confirmed(by=marked("late")), event_id="e")
    saga = operations.erase(undone, forget_key=True)
    assert set(SagaEvent.objects.values_list("key", "event_id")) == {(str(saga.pk), None)}
    assert not SagaInstance.objects.filter(key__startswith="k").exists()
    new = start_order("k")
    drain()
    assert (new != saga, fresh(new).context.answer) == (True, marked("payload"))


def test_erasing_needs_no_key(configure, command):
    configure(ENCRYPTION_KEYS=[new_key()], CARRY=[carrier])
    saga = start_order("k")
    drain()
    configure(ENCRYPTION_KEYS=[new_key()])
    operations.erase(saga)
    assert json.loads(command("rotate-keys", "--json"))["remaining"] == 0


def test_the_predicate_works_with_any_columns(undone, django_assert_num_queries):
    sagas = SagaInstance.objects.filter(pk=undone.pk)
    ways = [sagas, sagas.defer("context_json", "input_json"), sagas.only("input_json"), sagas.only("context_json")]
    for expected in False, True:
        rows = [way.get() for way in ways]
        with django_assert_num_queries(0):
            assert [is_erased(row) for row in rows] == [expected] * 4
        assert is_erased(sagas.only("key").get()) is expected
        operations.erase(undone)


def test_a_saga_that_may_need_its_data_is_refused(undone):
    waiting, failed = start_order("waiting", confirmed=False), start_order("failed", "Ship", "undo Move")
    hooked = Hooked.start(scripted(on_completed="raise"))
    drain(advance=timedelta(hours=1))
    for saga, why in [
        (waiting, "it is waiting"),
        (failed, "it is failed"),
        (hooked, "it still owes its hook on_completed"),
        (undone.children.first(), "Do that to its root"),
    ]:
        assert why in describe_erasure(saga).refusal
        with pytest.raises(NotApplicable, match=why):
            operations.erase(saga)
    with pytest.raises(StaleVersion):
        operations.erase(undone, expected_version=undone.version - 1)
    undone.children.filter(pk=(child := undone.children.last()).pk).update(token=1)
    with pytest.raises(NotApplicable, match=f"its child {child.pk} is held by a worker"):
        operations.erase(undone)
    assert not any(map(is_erased, SagaInstance.objects.all()))


def test_owed_rechecks_are_dropped_and_new_ones_ask_nothing(command):
    bank = provider.Provider()
    saga = declare(provider.Pay(bank), provider.Refuses(), context=provider.Order).start({"email": "a"})
    drain()
    assert describe_erasure(saga).rechecks == 2
    saga = operations.erase(saga)
    assert (Recheck.objects.count(), saga.due_at) == (0, None)
    bank.calls.clear()
    operations.recheck(saga)
    drain(advance=timedelta(days=2))
    assert (bank.calls, Recheck.objects.count(), outcomes(saga)[-1]) == ([], 0, "erase")
    assert not SagaInstance.objects.needs_attention().exists()
    assert json.loads(command("recheck", "--type", "test.saga", "--since", "30d", "--json"))["sagas"] == 0


@pytest.mark.parametrize("in_a_branch", [False, True])
def test_erasing_waits_for_a_recheck_that_may_find_a_bounced_refund(in_a_branch):
    bank = provider.Provider()
    pay = Parallel(provider.Pay(bank), Sleep(0)) if in_a_branch else provider.Pay(bank)
    saga = declare(pay, provider.Refuses(), context=provider.Order).start({"email": "a"})
    drain()
    bank.bounce()
    operations.recheck(saga)
    with pytest.raises(NotApplicable, match="is being rechecked"):  # No worker has seen the request yet.
        operations.erase(saga)
    drain()
    with pytest.raises(NotApplicable, match="is being rechecked"):  # The denial does not count before `settle_time`.
        operations.erase(saga)
    drain(advance=timedelta(minutes=5))
    assert (is_erased(operations.erase(saga)), bank.standing()) == (True, 0)


def test_a_search_that_lacks_a_key_says_that_it_may_have_missed_sagas(configure, command):
    old, new = new_key(), new_key()
    configure(ENCRYPTION_KEYS=[old], CARRY=[carrier])
    saga, search = start_order("k", "Ship"), ("erase", "--search", marked("input"), "--noinput")
    drain()
    for keys in [], [new]:
        configure(ENCRYPTION_KEYS=keys)
        with pytest.raises(CommandError, match="may have missed sagas"):
            command(*search)
    configure(ENCRYPTION_KEYS=[new, old])
    assert "Erased 1 of 1" in command(*search)
    assert is_erased(fresh(saga))


def test_a_late_result_that_reopens_an_erased_saga_needs_an_operator():
    saga = Plain.start(scripted(B="fail"), key="k")
    began = progress_of(saga)
    drain()
    operations.erase(saga)
    entry = {"kind": "attempt", "outcome": "succeeded", "step": "A", "started_at": saga.created_at}
    late_results.record(saga, registry.lookup(Plain.name).rules, began, AttemptResult(Succeeded(), entry))
    drain(advance=timedelta(minutes=10))
    assert (fresh(saga).state, ran("k")) == ("failed", ["A", "B", "undo A"])
    assert "has been erased" in fresh(saga).last_error


def test_a_saga_that_its_provider_contradicts_is_refused_until_that_is_dismissed():
    bank = provider.Provider()
    saga = declare(provider.Pay(bank, settle_time=0), context=provider.Order).start({})
    drain()
    bank.charges.clear()
    operations.recheck(saga)
    drain(advance=timedelta(minutes=5))
    with pytest.raises(NotApplicable, match="needs attention"):
        operations.erase(saga)
    operations.dismiss(saga, note="A chargeback.")
    assert is_erased(operations.erase(saga))


@pytest.mark.slow
def test_the_command_shows_what_goes_and_what_is_refused(undone, command):
    waiting = start_order("waiting", confirmed=False)
    drain()
    search = "erase", "--search", marked("input")
    shown = command(*search, "--dry-run")
    for line in f"({undone.pk}) loses:", "of 5 sagas", f"({waiting.pk}) is refused: it is waiting", "erase 1 of 2":
        assert line in shown
    data = json.loads(command(*search, "--dry-run", "--json"))
    assert ([each["sagas"] for each in data["found"]], data["erased"], data["refused"]) == ([5, 0], 1, 1)
    for arguments, stdin, error in [
        (search, io.StringIO("yes\n"), "pass --noinput"),
        (search, Terminal("no\n"), "Nothing was erased"),
        (["erase"], Terminal(), "either"),
    ]:
        with pytest.raises(CommandError, match=error):
            command(*arguments, stdin=stdin)
    assert not is_erased(fresh(undone))

    with pytest.raises(CommandError, match="1 of 2 sagas were refused"):
        command(*search, stdin=Terminal("yes\n"), stderr=(terminal := Terminal()))
    assert (is_erased(fresh(undone)), is_erased(fresh(waiting)), "100%" in terminal.getvalue()) == (True, False, True)
    assert json.loads(command("erase", "k", "--noinput", "--forget-key", "--json"))["erased"] == 1
    assert json.loads(command("erase", "--search", "k", "--noinput", "--json"))["found"] == []


@pytest.mark.slow
def test_a_tree_of_ten_thousand_is_erased_in_bounded_memory():
    class Many(ForEach[Person, Person]):
        saga, concurrency = Parcel, 1

        def contexts_for(self, ctx):
            return (Person(left=MARKER * 200, failing=["Pack"]) for _ in range(10_000))

    saga = declare(Many(), context=Person).start({})
    drain()
    assert fresh(saga).state == "compensated"
    tracemalloc.start()
    try:
        assert describe_erasure(saga).sagas == 10_001
        operations.erase(saga, forget_key=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000  # The contexts and the inputs alone have 40 MB.
    assert not SagaInstance.objects.filter(input_json__contains=MARKER).exists()
