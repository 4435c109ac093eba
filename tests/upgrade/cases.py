import shutil
import subprocess
from pathlib import Path

import pytest
from django.core.management import call_command
from django.db import connection
from rq import Queue

from sagas import operations
from sagas.models import SagaInstance
from sagas.models.limits import AdmissionState, Lock
from tests.lab.journal import calls, note, ran, reached
from tests.lab.sagas import Go
from tests.support.cluster import ROOT
from tests.support.pages import text, url
from tests.support.sagas import ended, outcomes
from tests.support.waiting import eventually
from tests.upgrade import features, trees
from tests.upgrade.sagas import CARD, InFlight, Overlapping, start

pytestmark = pytest.mark.timeout(300)
FIRST, SECOND = "3243178", "83e8b8c"
STRAIGHT = ["A", "B", "receive", "C"]
REPEATED = ["A", "B", "B", "receive", "C"]


@pytest.fixture(scope="module")
def export(request, tmp_path_factory):
    """The files of the release whose commit is the parameter, with today's upgrade tests among them."""
    directory = tmp_path_factory.mktemp("release").resolve()
    archive = subprocess.check_output(["git", "archive", request.param], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    shutil.copytree(Path(__file__).parent, directory / "tests/upgrade", dirs_exist_ok=True)
    return directory


class Release:
    """Runs the released code against the cluster's database and Valkey."""

    def __init__(self, cluster, export):
        self.cluster = cluster
        # With a safe path, manage.py does not put its own directory first.
        self.environment = {"PYTHONPATH": str(export), "PYTHONSAFEPATH": "1"}

    def manage(self, *args):
        assert self.cluster.spawn(*args, **self.environment).wait(120) == 0

    def start(self, saga, *keys):
        self.manage("shell", "-c", f"from tests.upgrade.sagas import *; start({saga.__name__}, *{keys})")

    def worker(self, queue):
        return self.cluster.worker(queue, **self.environment)


@pytest.fixture
def release(cluster, export):
    """The database has only the tables that the release makes."""
    cluster.settings["LEASE"] = 3
    del cluster.settings["CONCURRENCY"]  # The first release refuses settings that it does not know.
    cluster.environment["LAB_IMPORT"] = "tests.upgrade.sagas"
    with connection.schema_editor() as editor:
        for table in connection.introspection.table_names():
            editor.execute(editor.sql_delete_table % {"table": editor.quote_name(table)})
    release = Release(cluster, export)
    release.manage("migrate")
    return release


def state(key):
    """One column, as today's model need not fit the released table."""
    return SagaInstance.objects.values_list("state", flat=True).get(key=key)


def ending(key):
    return ended(SagaInstance.objects.get(key=key)).state, ran(key)


def versions(key):
    """Whose code ran each forward step."""
    today = str(ROOT / "sagas/__init__.py")
    return ["today" if call["code"] == today else "release" for call in calls(f"{key} witness")]


def leave_in_flight(cluster, release):
    worker = release.worker("default")
    release.start(InFlight, "waiting", "failed")
    eventually(lambda: (state("waiting"), state("failed")) == ("waiting", "failed"))
    # The second holds the only worker, so the first is not tried again.
    release.start(InFlight, "backing-off", "leased")
    reached("leased", "B")
    cluster.kill(worker)
    release.start(InFlight, "pending")
    assert [ran(key) for key in ("backing-off", "leased", "pending")] == [["A", "B"], ["A", "B"], []]


def migrate_under_a_released_worker(cluster, release):
    worker = release.worker("other")
    release.start(Overlapping, "before")
    eventually(lambda: state("before") == "completed")
    call_command("migrate", verbosity=0)

    release.start(Overlapping, "after")
    start(Overlapping, "new", "undone")
    for key in "after", "new":
        assert (ending(key), versions(key)) == (("completed", STRAIGHT), ["release"] * 3)
    assert ending("undone") == ("compensated", [*STRAIGHT, "undo B", "undo A"])
    cluster.kill(worker)


@pytest.mark.parametrize(
    ("export", "first"), [(FIRST, "sagas worker"), (FIRST, "rqworker"), (SECOND, "rqworker")], indirect=["export"]
)
def test_sagas_in_flight_outlast_an_upgrade(cluster, release, request, first):
    leave_in_flight(cluster, release)
    migrate_under_a_released_worker(cluster, release)

    queue = Queue("default", connection=cluster.redis)
    wake_ups = set(queue.job_ids)
    assert (state("pending"), bool(wake_ups)) == ("pending", True)
    if first == "rqworker":
        # With no sweep, only a job that the release queued can move it.
        assert cluster.spawn("rqworker", "default", "--burst").wait(120) == 0
        assert state("pending") == "completed"
    cluster.worker()
    # Only now, as the user would have gone with the tables.
    page = text(request.getfixturevalue("admin_client").get(url(InFlight.find("failed"))))
    assert ("B says no" in page, "**********" in page, CARD in page) == (True, True, False)
    operations.retry(InFlight.find("failed"))
    InFlight.send("waiting", Go())

    for key, actions, by_the_release in [
        ("pending", STRAIGHT, 0),
        ("waiting", STRAIGHT, 2),
        ("backing-off", REPEATED, 2),
        ("leased", REPEATED, 2),
    ]:
        assert ending(key) == ("completed", actions)
        assert versions(key) == ["release"] * by_the_release + ["today"] * (len(actions) - 1 - by_the_release)
        assert {call["card"] for call in calls(f"{key} witness")} == {CARD}
    assert ending("failed") == ("compensated", ["A", "B", "undo A", "undo A"])
    assert outcomes(InFlight.find("leased"), "B") == ["lost", "succeeded"]
    assert [call["attempt"] for call in calls("backing-off", "B")] == [1, 2]

    for key in "backing-off", "leased":
        before, after = calls(key, "B")
        assert before["idempotency_key"] == after["idempotency_key"]
    assert calls("failed", "undo A")[-1]["execute_key"] == calls("failed", "A")[0]["idempotency_key"]
    eventually(lambda: wake_ups.isdisjoint(queue.job_ids))
    assert queue.failed_job_registry.count == 0


def count(**conditions):
    return SagaInstance.objects.filter(**conditions).count()


def leave_trees_and_lines_in_flight(release):
    release.manage("shell", "-c", "from tests.upgrade.trees import *; start_all()")
    reached("undoing", "undo Left")
    reached("undoing", "undo Right")
    reached("north-1", "Call")
    eventually(lambda: count(key="joining", parent__isnull=False, state="waiting") == 2)
    eventually(lambda: count(key="joining", state="completed") == 1)
    eventually(lambda: count(key__in=["each/1", "each/2", "holder"], state="waiting") == 3)
    # These two come later, so that they are second in their lines.
    release.manage("shell", "-c", "from tests.upgrade.trees import *; start_latecomers()")
    eventually(lambda: count(key__in=["north-2", "waiter", "paused"], place=AdmissionState.WAITING.value) == 3)
    eventually(lambda: state("south-1") == "completed")


@pytest.mark.parametrize("export", [SECOND], indirect=True)
def test_trees_gates_locks_and_pauses_outlast_an_upgrade(cluster, release):
    cluster.settings["CONCURRENCY"] = 6
    cluster.environment["LAB_IMPORT"] = trees.__name__
    worker = release.worker("default")
    leave_trees_and_lines_in_flight(release)
    call_command("migrate", verbosity=0)

    # The released worker goes on, with what today's code starts and sends.
    trees.start_order("overlapping", answered=True)
    trees.Gated.start({}, key="west-1")
    trees.Leaf.send("each/1", Go())
    assert (ending("west-1"), versions("west-1")) == (("completed", ["Call"]), ["release"])
    assert (ended(trees.Order.find("overlapping")).state, set(versions("overlapping"))) == ("completed", {"release"})
    eventually(lambda: state("each/3") == "waiting")
    cluster.kill(worker)

    cluster.worker()
    trees.answer("joining")
    for key in "each/2", "each/3":
        trees.Leaf.send(key, Go())

    joined = ended(trees.Order.find("joining"))
    assert (joined.state, sorted(ran("joining"))) == ("completed", ["A", "Left", "Note", "Right", "Z"])
    assert versions("joining") == ["release"] * 4 + ["today"]
    assert joined.context.model_dump(exclude={"script", "done"}) == {
        "left": "set",
        "right": "set",
        "note": "set",
        "seats": [7, 15, 1],
        "left_answer": "ann",
        "right_answer": "bob",
    }

    undone = ended(trees.Order.find("undoing"))
    undos = [action for action in ran("undoing") if action.startswith("undo")]
    assert (undone.state, undone.original_error, undos[-1]) == ("compensated", "Z says no", "undo A")
    assert set(undone.children.values_list("state", flat=True)) == {"compensated"}
    assert (set(undos), undos.count("undo A")) == ({"undo A", "undo Left", "undo Note", "undo Right"}, 1)
    before, after = calls("undoing", "undo Left")
    assert before["idempotency_key"] == after["idempotency_key"]
    assert after["execute_key"] == calls("undoing", "Left")[0]["idempotency_key"]

    each = ended(trees.Batch.find("each"))
    assert (each.state, each.context.done) == ("completed", ["R1", "receive", "R2", "receive", "R3", "receive"])

    assert (ending("north-1"), ending("north-2")) == (("completed", ["Call", "Call"]), ("completed", ["Call"]))
    assert versions("north-2") == ["today"]

    # The lock and the pause have held through all of the above.
    assert (ran("waiter"), ran("paused")) == ([], [])
    for key in "holder", "waiter":
        trees.Locking.send(key, Go())
    operations.resume(trees.Paused)
    assert (ending("holder"), ending("waiter")) == (("completed", ["A", "receive"]),) * 2
    assert (ending("paused"), versions("paused")) == (("completed", ["A"]), ["today"])
    eventually(lambda: not Lock.objects.exists())


@pytest.mark.parametrize("export", [FIRST, SECOND], indirect=True)
def test_a_released_worker_never_runs_what_it_does_not_know(cluster, release):
    """This is a rollback, or the old half of a rolling deploy."""
    call_command("migrate", verbosity=0)
    cluster.settings["STALL_TIMEOUT"] = 1
    cluster.environment["LAB_IMPORT"] = features.__name__
    used_keys = features.store_all()
    worker = release.worker("default")
    handed_back = SagaInstance.objects.filter(state="failed", last_error__contains="needs django-rq-sagas 0.3")
    eventually(lambda: {saga.key for saga in handed_back.all()} == {"asking", "corrected", "cleaning", "committing"})
    cluster.kill(worker)
    assert [key for key in features.EXPECTED if ran(key)] == []

    note("provider", "answers")
    for saga in handed_back.all():
        operations.retry(saga)
    cluster.worker()
    eventually(lambda: features.outcomes() == features.EXPECTED)
    new_calls = [call for key in features.EXPECTED for call in calls(key)]
    assert used_keys.isdisjoint(call["idempotency_key"] for call in new_calls)
    assert len({call["execute_key"] for call in calls("corrected")}) == 1
