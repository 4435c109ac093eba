"""`ENCRYPTION_KEYS` and `sagas rotate-keys`."""

import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core import checks
from django.core.management import CommandError
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.urls import reverse
from django.views.debug import ExceptionReporter

from sagas import Step, operations
from sagas._conf import config
from sagas.errors import ConfigurationError, InvalidContext, KeyReused, SagaError
from sagas.models import SagaEvent, SagaInstance
from sagas.runtime.attempts.carriers import carried_values
from sagas.serialization.document import Document
from sagas.serialization.encryption import CHANGES, DOCUMENT
from sagas.store import encryption
from sagas.testing import drain
from tests.lab.journal import calls, ran
from tests.lab.private import MARKER, Confirmed, Order, Person, Sets, carrier, marked, new_key, start_order
from tests.lab.sagas import Plain
from tests.support.database import only_on
from tests.support.pages import text, url
from tests.support.sagas import declare, fresh, outcomes, scripted
from tests.support.waiting import eventually

pytestmark = pytest.mark.django_db
OLD, NEW = new_key(), new_key()


@pytest.fixture
def keys(configure):
    return lambda *keys: configure(ENCRYPTION_KEYS=list(keys), CARRY=[carrier])


def stored():
    return [
        value
        for model, columns in encryption.COLUMNS.items()
        for values in model.objects.order_by("pk").values_list(*columns)
        for value in values
        if value
    ]


def fingerprints():
    return {found for value in stored() for found in re.findall(r'[$"]([0-9a-f]{8}):', value)}


def is_found(saga):
    places = "input", "earlier", "change", "child1"
    return all(saga in SagaInstance.objects.search(marked(place).upper()) for place in places)


def test_a_tree_runs_and_is_found_with_nothing_in_clear(keys, command):
    keys(NEW)
    saga, undone = start_order("k"), start_order("undone", "Ship")
    drain()
    saga = fresh(saga)
    assert (saga.state, fresh(undone).state) == ("completed", "compensated")
    assert (saga.context.left, saga.context.answer) == (marked("branch"), marked("payload"))
    assert saga.context.card.get_secret_value() == marked("secret")
    assert {call["carried"] for call in calls("k/1") + calls("k")} == {marked("carried")}
    assert not [value for value in stored() if MARKER in value]
    assert is_found(saga)
    shown = json.loads(command("show", saga.pk, "--json"))
    assert (shown["input"]["email"], shown["context"]["card"]) == (marked("input"), "**********")
    assert shown["history"][0]["changes"] == [{"path": "address", "before": "", "after": marked("earlier")}]
    assert saga.events.get().payload == {"by": marked("payload")}


def test_encryption_costs_no_query(keys):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            Plain.start(scripted())
            drain()
        return len(captured)

    queries()
    without = queries()
    keys(NEW)
    assert queries() == without


def test_an_operators_changes_are_encrypted(keys):
    keys(NEW)
    saga = start_order("k", "Ship", "undo Move")
    drain()
    operations.retry(saga, context={"address": marked("retry")})
    drain()
    operations.mark_done(saga, context={"address": marked("done")})
    drain()
    new = operations.restart(saga, context={"address": marked("restart")})
    edits = [entry.changes[0]["after"] for each in (saga, new) for entry in each.history.filter(kind="operation")]
    assert edits == [marked(name) for name in ("retry", "done", "restart", "restart")]
    assert not [value for value in stored() if MARKER in value]


@pytest.mark.slow
def test_turning_on_rotating_and_turning_off_lose_nothing(keys, command):
    keys()
    ended, waiting = start_order("ended"), start_order("waiting", confirmed=False)
    drain()
    before, version = command("show", ended.pk, "--json"), fresh(waiting).version

    keys("plain", OLD)  # The key is rolled out before anyone writes with it.
    assert json.loads(command("rotate-keys", "--json"))["rewritten"] == 0
    for both, alone in ([OLD], [OLD]), ([NEW, OLD], [NEW]), (["plain", NEW], []):
        keys(*both)
        assert is_found(ended)
        result = json.loads(command("rotate-keys", "--json"))
        assert (result["rewritten"] > 20, result["remaining"]) == (True, 0)
        assert "Rewrote 0 rows" in command("rotate-keys")
        keys(*alone)
        assert fingerprints() == {key.fingerprint for key in config().ENCRYPTION_KEYS}
        assert any(MARKER in value for value in stored()) == (not alone)
        assert (is_found(ended), command("show", ended.pk, "--json")) == (True, before)

    assert fresh(waiting).version == version
    Order.send("waiting", Confirmed())
    drain()
    assert fresh(waiting).state == "completed"


def test_a_rotation_goes_on_where_it_was_stopped(keys, command, monkeypatch):
    monkeypatch.setattr(encryption, "BATCH", 2)
    sagas = Plain.start_many([scripted(A="ok")] * 5)
    keys(NEW)
    assert next(encryption.rotate(SagaInstance)).rewritten == 2
    assert json.loads(command("rotate-keys", "--json"))["rewritten"] == 3
    assert [fresh(saga).context.script for saga in sagas] == [{"A": ["ok"]}] * 5


@only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_a_rotation_waits_for_a_locked_row_and_keeps_its_write(keys):
    def rotate():
        try:
            return sum(batch.rewritten for batch in encryption.rotate(SagaInstance))
        finally:
            connection.close()

    keys(OLD)
    locked, free = Plain.start_many([scripted(A="ok")] * 2)
    written = Document.of({"done": ["meanwhile"]}, ()).text
    keys(NEW, OLD)
    with ThreadPoolExecutor(1) as pool, transaction.atomic():
        SagaInstance.objects.filter(pk=locked.pk).update(context_json=written)
        rotation = pool.submit(rotate)
        eventually(lambda: fresh(free).context_json != free.context_json)
        assert not rotation.done()
    keys(NEW)
    assert (rotation.result(), fresh(locked).context.done) == (2, ["meanwhile"])


def test_what_a_worker_copies_after_a_rotation_gets_the_new_key(keys, command):
    class Rotates(Step[Person]):
        def execute(self, ctx):
            command("rotate-keys")

    saga_type = declare(Rotates(), *Order.steps[1:2], context=Person)
    keys(OLD)
    saga = saga_type.start({"email": marked("input")})
    keys(NEW, OLD)
    drain()
    assert (saga.children.count(), fingerprints()) == (2, {config().ENCRYPTION_KEYS[0].fingerprint})


def test_a_restart_of_a_plain_saga_is_encrypted(keys):
    keys()
    saga = start_order("k", "Begin")
    drain()
    keys(NEW)
    new = fresh(operations.restart(saga))
    assert MARKER not in new.input_json + new.context_json + new.carried_json
    assert new.context.email == marked("input")


def test_a_repeated_start_is_compared_with_the_plain_input(keys, configure):
    keys(OLD)
    configure(STRICT=True)
    saga = start_order("k", confirmed=False)
    keys(NEW, OLD)
    assert start_order("k", confirmed=False) == saga
    with pytest.raises(KeyReused):
        Order.start({"email": "another"}, key="k")


def test_reindexing_adds_nothing_twice(keys, command):
    keys(OLD)
    start_order("k", confirmed=False)
    drain()
    command("reindex")
    keys(NEW, OLD)
    before = stored()
    command("reindex")
    assert stored() == before


@pytest.mark.parametrize("carry", [[], [carrier]], ids=["context", "carried"])
@pytest.mark.slow
def test_a_missing_key_hands_the_saga_back_and_undoes_nothing(configure, admin_client, command, carry):
    configure(ENCRYPTION_KEYS=[OLD], CARRY=carry)
    fingerprint, saga = config().ENCRYPTION_KEYS[0].fingerprint, start_order("k", confirmed=False)
    drain()
    Order.send("k", Confirmed(by="ann"))
    configure(ENCRYPTION_KEYS=[NEW])
    drain(advance=timedelta(minutes=10))
    assert (fresh(saga).state, ran("k")) == ("failed", ["Begin", "Left"])
    assert f"fingerprint is {fingerprint}" in fresh(saga).last_error
    for page in (
        url(saga),
        reverse("admin:sagas_sagainstance_download", args=[saga.pk]),
        f"/admin/sagas/sagaevent/{SagaEvent.objects.get().pk}/change/",
    ):
        assert fingerprint in text(admin_client.get(page))
    assert fingerprint in command("show", saga.pk)
    with pytest.raises(InvalidContext, match="Add that key"):
        _ = fresh(saga).context
    before = stored()
    with pytest.raises(CommandError, match="keep every key. Some could not be read"):
        command("rotate-keys")
    assert stored() == before

    configure(ENCRYPTION_KEYS=[NEW, OLD])
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, fresh(saga).context.answer) == ("completed", "ann")


def test_an_event_whose_key_is_missing_is_not_lost(keys):
    keys(OLD)
    saga = start_order("k", confirmed=False)
    drain()
    keys(NEW, OLD)
    Order.send("k", Confirmed(by="ann"))
    keys(OLD)
    drain()
    assert any("handed_back" in outcomes(branch) for branch in saga.children.all())
    keys(OLD, NEW)
    drain(advance=timedelta(minutes=1))
    assert (fresh(saga).state, fresh(saga).context.answer) == ("completed", "ann")


DAMAGE = {
    "a character": lambda text: text[:40] + "AB"[text[40] == "A"] + text[41:],
    "cut short": lambda text: text[:45],
    "cut very short": lambda text: text[:19],
    "cut in the beginning": lambda text: text[:5],
    "no ciphertext": lambda text: text[:25],
    "not base64": lambda text: text[:40] + "é" + text[41:],
    "another kind": lambda text: CHANGES.encrypt('{"email":""}').replace(CHANGES.beginning, DOCUMENT.beginning),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_value_is_reported_and_left_alone(keys, damage, command):
    keys(OLD)
    saga = declare(Sets("A"), context=Person).start({"email": "a"}, key="k")
    SagaInstance.objects.update(context_json=(damaged := damage(saga.context_json)))
    drain()
    assert ("is damaged" in fresh(saga).last_error, ran("k")) == (True, [])
    keys(NEW, OLD)
    with pytest.raises(CommandError, match="1 rows remain"):
        command("rotate-keys")
    assert fresh(saga).context_json == damaged


def test_carried_values_that_cannot_be_read_raise_our_error(keys):
    keys(OLD)
    carried = start_order("k").carried_json
    with pytest.raises(SagaError, match="is damaged"):
        carried_values(carried[:90])
    keys()
    with pytest.raises(SagaError, match="Add that key"):
        carried_values(carried)


def test_the_stored_format_still_opens(keys):
    keys("A" * 43 + "=")
    ciphertext = "b95567c5:R1O76Yh6WqXnOtHJgmCrWRnv8xCQ9jwIPPwCZfB9x4Zl5TnJcodY2fTVFaUqQNwCleNKx6UaRw=="
    assert Document.parse(f'{{ "$encrypted":"{ciphertext}","email":[[]]}}').data == {"email": "ann@example.com"}


def test_plain_data_is_never_taken_for_ciphertext():
    data = {"$encrypted": "00000000:AAAA"}
    assert Document.parse(Document.of(data, ()).text).data == data


MALFORMED = {
    "not a list": (lambda: NEW, "must be a list of keys, not a str"),
    "unset": (lambda: [None, NEW], "Entry 1 .* not None"),
    "short": (lambda: [NEW, OLD[:-4]], "Entry 2 .* has 40 characters"),
    "not URL-safe": (lambda: [NEW[:-2] + "+="], "characters that do not belong"),
    "plain last": (lambda: [NEW, "plain"], "can only come first"),
}


def report_of_config(rf):
    try:
        config()
    except ConfigurationError:
        reporter = ExceptionReporter(rf.get("/"), *sys.exc_info())
        return reporter.get_traceback_html() + reporter.get_traceback_text()


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_key_is_named_but_never_shown(configure, rf, name):
    configure(ENCRYPTION_KEYS=MALFORMED[name][0]())
    (finding,) = [each for each in checks.run_checks(tags=["sagas"]) if each.id == "sagas.E001"]
    assert re.search(MALFORMED[name][1], finding.msg)
    assert not re.search(f"{NEW[:20]}|{OLD[:20]}", str(finding) + report_of_config(rf))


def test_an_error_in_another_setting_shows_no_key(configure, rf):
    configure(ENCRYPTION_KEYS=[NEW], LEASE="soon")
    assert NEW[:20] not in report_of_config(rf)
    configure(ENCRYPTION_KEYS=[f"{NEW}\n".encode()], LEASE=30)
    assert NEW[:20] not in repr(config()) + repr(vars(config().ENCRYPTION_KEYS[0]))


def test_the_extra_is_needed_only_with_keys(keys, monkeypatch, command):
    for name in ["cryptography", *(name for name in sys.modules if name.startswith("cryptography."))]:
        monkeypatch.setitem(sys.modules, name, None)
    keys()
    saga = start_order("k")
    drain()
    assert fresh(saga).state == "completed"
    with pytest.raises(CommandError, match="is empty"):
        command("rotate-keys")
    keys(NEW)
    with pytest.raises(ConfigurationError, match=r"django-rq-sagas\[encryption\]"):
        config()
