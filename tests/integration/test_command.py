import io
import json
import tracemalloc
from datetime import timedelta
from decimal import Decimal

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from sagas import SagaContext, SagaState, operations
from sagas.management.records import read_records
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.store import purge
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import ran
from tests.lab.sagas import Go, Hooked, Plain, Waits
from tests.lab.script import Final, Scripted
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_start_list_and_show(command):
    started = json.loads(
        command("start", "lab.plain", "--context", '{"script": {"B": ["fail"]}}', "--key", "k", "--json")
    )
    assert command("start", "lab.plain", "--key", "k").startswith("Already started")
    drain()
    assert [saga["id"] for saga in json.loads(command("list", "--state", "compensated", "--json"))] == [started["id"]]
    assert command("list", "--needs-attention") == "No sagas.\n"
    assert "B says no" in command("list", "--type", "lab.plain", "--key", " k")
    assert command("show", "k") == command("show", started["id"].upper())
    assert [entry["step"] for entry in json.loads(command("show", "k", "--json"))["history"]] == ["A", "B", "A"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["start", "lab.plian"], "Did you mean 'lab.plain'"),
        (["start", "lab.plain", "--context", '{"done": 1}'], "done: Input should be a valid list"),
        (["start", "lab.plain", "--context", "{done}"], "--context is not valid JSON"),
        (["start", "lab.plain", "--context", "[]"], "must be a JSON object"),
        (["start", "lab.plain", "--key-field", "dome"], "Did you mean 'done'"),
        (["start", "lab.plain", "--file", "/no/such/file"], "Cannot read /no/such/file"),
        (["show", "nothing"], "No saga has the id or key 'nothing'"),
        (["list", "--type", "lab.plian"], "Did you mean"),
        (["send", "lab.waits", "k", "Gone"], "does not listen for 'Gone'"),
        (["send", "lab.waits", "k", "Go", "--data", '{"bye": ""}'], "bye: No such field"),
        (["worker", "defualt"], "Did you mean 'default'"),
        (["purge", "--older-than", "30"], "not a duration such as"),
    ],
)
def test_bad_input_is_one_clear_message_and_stores_nothing(command, args, message):
    with pytest.raises(CommandError, match=message):
        command(*args)
    assert not SagaInstance.objects.exists()
    assert not SagaEvent.objects.exists()


@pytest.mark.parametrize(
    ("args", "before", "after"),
    [
        (["retry"], "failed", "compensating"),
        (["escalate", "--assignee", "admin", "--ticket", "https://t.example/1"], "failed", "failed"),
        (["mark-done", "--context", '{"done": ["x"]}'], "failed", "compensating"),
        (["resolve"], "failed", "resolved"),
        (["cancel"], "running", "compensating"),
        (["restart"], "compensated", "pending"),
    ],
)
def test_each_operation_is_a_verb(command, admin_user, args, before, after):
    saga = SagaInstanceFactory(saga_type="lab.plain", state=before)
    with pytest.raises(CommandError, match="has moved"):
        command(*args, saga.pk, "--expected-version", 9)
    assert json.loads(command(*args, saga.pk, "--note", "why", "--actor", "ann", "--json"))["state"] == after
    assert saga.history.values_list("actor", "note").get() == ("ann", "why")


def test_send(command):
    Waits.start({}, key="k")
    for _ in range(2):
        assert "is pending" in command("send", "lab.waits", "k", "Go", "--data", '{"by": "ann"}', "--event-id", "1")
    drain()
    assert (ran("k"), SagaEvent.objects.count()) == (["A", "receive ann", "C"], 1)
    assert "already completed, and will not consume it" in command("send", "lab.waits", "k", "Go")
    assert "No saga has that key yet" in command("send", "lab.waits", "typo", "Go")


def test_a_terminal_that_knows_only_ascii():
    SagaInstanceFactory(key="Zoë")
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    call_command("sagas", "list", stdout=terminal)
    assert b"Zo\\xeb" in terminal.buffer.getvalue()


def test_no_control_character_reaches_the_terminal(command):
    nasty = "\x1b]0;owned\x07\x9b2J\r"
    saga = SagaInstanceFactory(state="failed", key=nasty, last_error=nasty, context={nasty: nasty})
    printed = [command("escalate", saga.pk, "--note", nasty), command("list"), command("show", saga.pk)]
    printed.append(command("show", saga.pk, "--json"))
    assert all("owned" in each and each.replace("\n", "").isprintable() for each in printed)


def test_start_waits_for_the_outcome(command, cluster):
    cluster.worker()
    assert "it is completed" in command("start", "lab.plain", "--wait")
    with pytest.raises(CommandError, match="A says no") as caught:
        command("start", "lab.plain", "--wait", "--context", '{"script": {"A": ["fail"]}}')
    assert caught.value.returncode == 3
    assert "2 completed" in command("start", "lab.plain", "--wait", "--file", "-", stdin=io.BytesIO(b"{}\n{}"))
    assert json.loads(command("health", "--json"))["queues"]["default"]["workers"] == 1


def test_a_burst_works_inside_a_test_case(command, valkey):
    saga = Plain.start({})
    command("worker", "--burst")
    assert fresh(saga).state == "completed"


def test_sweep(command, valkey):
    assert command("sweep") == "Nothing is due.\n"
    Plain.start({})
    assert json.loads(command("sweep", "--json")) == {"woken": ["default"]}
    valkey.stop()
    with pytest.raises(CommandError, match="Redis refused"):
        command("sweep")


def test_health(command, valkey):
    assert json.loads(command("health", "--json"))["ok"]
    SagaInstanceFactory(state="failed")
    assert command("health", "--max-failed", 1).endswith("Healthy.\n")
    SagaInstanceFactory(due_at=timezone.now() - timedelta(hours=1))
    valkey.stop()
    with pytest.raises(CommandError, match="Redis does not answer.*Overdue sagas: 1. Failed sagas or hooks: 1."):
        command("health")


def test_diagram(command):
    declare(Scripted('Say "hi"'), Final("Send", irreversible=True), Final("Log"))
    assert [line.strip() for line in command("diagram", "test.saga").splitlines()] == [
        "flowchart TD",
        "started([start])",
        'started --> step0["Say #34;hi#34;"]',
        "step0 -. fails .-> compensated",
        'undo0["undo Say #34;hi#34;"] -.-> compensated',
        'step0 --> step1["Send<br>irreversible"]',
        "step1 -. fails .-> undo0",
        'step1 --> step2["Log"]',
        "step2 -. fails .-> failed",
        "step2 --> completed",
        *("compensated([compensated])", "completed([completed])", "failed([failed])"),
    ]
    assert 'phase1 -->|"VisitMissed<br>if has_visits_left<br>CountMissedVisit"| phase1' in command(
        "diagram", "shop.delivery"
    )


def test_purge_takes_only_what_is_over(command, monkeypatch):
    monkeypatch.setattr(purge, "BATCH", 2)
    done, hook_given_up = Waits.start({}, key="done"), Hooked.start(scripted(on_completed="raise"))
    for key in "done", "done", "nobody":
        Waits.send(key, Go())
    drain(advance=timedelta(days=40))
    long_ago = timezone.now() - timedelta(days=100)
    old = {state: SagaInstanceFactory(state=state, completed_at=long_ago) for state in SagaState}
    hook_owed = SagaInstanceFactory(state="completed", completed_at=long_ago, due_at=long_ago)
    restarted = operations.restart(
        SagaInstanceFactory(saga_type="lab.plain", state="compensated", completed_at=long_ago)
    )
    recent, pending_event = SagaInstanceFactory(state="completed"), Waits.send("soon", Go())

    assert command("purge", "--older-than", "30d", "--dry-run") == "Would delete 5 sagas and 2 dead events.\n"
    terminal = Terminal()
    assert command("purge", "--older-than", "30d", stderr=terminal) == "Deleted 5 sagas and 2 dead events.\n"
    assert "Purging sagas [" + "#" * 30 + "] 100%" in terminal.getvalue()
    kept = [old[state] for state in ("pending", "running", "waiting", "compensating", "failed")]
    assert set(SagaInstance.objects.all()) == {*kept, hook_given_up, hook_owed, recent, restarted}
    assert (list(SagaEvent.objects.all()), fresh(restarted).restarted_from) == ([pending_event], None)
    assert not HistoryEntry.objects.filter(saga=done.pk).exists()
    assert Waits.start({}, key="done") != done


class Payout(SagaContext):
    ref: int
    to: str = ""
    amount: Decimal = Decimal(0)


ONE, TWO = '{"ref": 1, "to": "Zoë", "amount": 0.10000000000000000000001}', '{"ref": 2, "amount": 19.90}'
LINES = f"{ONE}\n{TWO}\n"


@pytest.fixture
def start_file(command, tmp_path):
    declare(context=Payout)

    def start_file(content, *args, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return command("start", "test.saga", "--file", tmp_path / "file", *args, **options)

    return start_file


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        f"[{ONE},{TWO}]",
        f"[\n  {ONE.replace(', ', chr(44) + chr(10))},\n  {TWO}\n]\n",
        f"\n\n{ONE}\r\n \r\n{TWO}",
        LINES.replace("\n", "\r"),
        f"\ufeff{ONE}\n\ufeff{TWO}\n\x1a",
        *(LINES.replace("\n", "\r\n").encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(start_file, content):
    assert start_file(content, "--key-field", "ref") == "Started 2; 0 had been started already.\n"
    assert start_file(content, "--key-field", "ref") == "Started 0; 2 had been started already.\n"
    stored = {saga.key: (saga.context.to, str(saga.context.amount)) for saga in SagaInstance.objects.all()}
    assert stored == {"1": ("Zoë", "0.10000000000000000000001"), "2": ("", "19.90")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            f'{LINES}\n{{"ref": 3, "amuont": 1}}',
            r"Line 4 \(record 3\): Payout: amuont: No such field. Did you mean 'amount'",
        ),
        (f'[{ONE},\n{{"ref": "x"}}]', r"Line 2 \(record 2\): Payout: ref: Input should be a valid integer"),
        (f'{ONE}\n{{"ref": 3, "amount": NaN}}', "Line 2 .* amount"),
        (f'{ONE}\n{{"ref": 3, "ref": 4}}', "Line 2: the field 'ref' is given twice"),
        (f'{ONE}\n{{"ref": 3\n{TWO}\n', "Line 2: the record is not valid JSON: Expecting ',' delimiter on line 3"),
        (f"[{ONE},\n{TWO}", "Line 2: expected ',' or ']'"),
        (f"{ONE}\n7", "Line 2: expected a JSON object, but found '7'"),
        (f"{TWO}\n{ONE}".encode("cp1252"), "Line 2: the byte 0xEB is not UTF-8"),
        ('{"to": "表示"}'.encode("cp932"), "Line 1: the byte 0x95 is not UTF-8"),
        ('{"ref":' + "[" * 100_000, "Line 1: the record nests too deeply"),
    ],
    ids=range(10),
)
def test_a_bad_record_is_named_and_nothing_is_started(start_file, content, message):
    with pytest.raises(CommandError, match=f"{message}.* Nothing was started.$"):
        start_file(content)
    assert not SagaInstance.objects.exists()


def test_a_single_object_takes_a_key_and_shows_progress(start_file):
    with pytest.raises(CommandError, match="Use --key-field"):
        start_file(LINES, "--key", "k")
    start_file(ONE, "--key", "k", stderr=(terminal := Terminal()))
    assert (SagaInstance.objects.get().key, terminal.getvalue().count("100%\n")) == ("k", 2)


@pytest.mark.parametrize(("opening", "separator", "closing"), [("", "\n", ""), ("[", ",", "]")])
def test_a_large_file_is_read_in_flat_memory(opening, separator, closing):
    source = io.BytesIO((opening + separator.join([ONE] * 30_000) + closing).encode())
    tracemalloc.start()
    try:
        assert sum(record["ref"] for _, record in read_records(source)) == 30_000
        assert tracemalloc.get_traced_memory()[1] < len(source.getbuffer()) / 3
    finally:
        tracemalloc.stop()
