"""`preflight` against what real workers then do."""

import json
import subprocess
import sys
from datetime import timedelta

import pytest

from sagas import _clock
from sagas.models import SagaEvent, SagaInstance
from tests.lab.deploys import CHANGES, Code, deploy, has_finished, store
from tests.lab.sagas import Await, Plain
from tests.support.cluster import ROOT
from tests.support.sagas import declare, ended, fresh
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


def preflight(cluster, *args):
    command = [sys.executable, "manage.py", "sagas", "preflight", "--json", *args]
    done = subprocess.run(command, cwd=ROOT, env=cluster.env(), capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert done.returncode == (not report["ok"]), done.stderr
    return [each for each in report["findings"] if each["level"] == "failure"]


def change_of(example):
    kind, _, pk = example.rpartition(" ")
    return (SagaEvent if kind else SagaInstance).objects.get(pk=pk).saga_type.partition("/")[0]


def is_settled():
    soon = _clock.now() + timedelta(minutes=5)
    is_due = any(model.objects.filter(due_at__lt=soon).exists() for model in (SagaEvent, SagaInstance))
    return not (is_due or SagaInstance.objects.filter(barrier__isnull=False).exists())


@pytest.mark.timeout(240)
def test_it_passes_exactly_the_changes_and_rollbacks_whose_sagas_workers_finish(cluster):
    stored, expected = {}, set()
    for name, change in CHANGES.items():
        for saga_type, is_new, is_safe in (name, False, change.is_safe), (f"{name}.back", True, change.is_safe_back):
            stored[saga_type] = deploy(name, saga_type, is_new)
            expected |= set() if is_safe else {saga_type}
    stored = dict(zip(stored, store(*stored.values()), strict=True))
    cluster.environment.update(LAB_IMPORT="tests.lab.deploys", LAB_DEPLOYED="1")
    cluster.settings["STALL_TIMEOUT"] = 1

    refused = {change_of(example) for finding in preflight(cluster) for example in finding["examples"]}
    cluster.worker()
    eventually(is_settled, timeout=150, pause=0.3)
    stranded = {name for name, sagas in stored.items() if not has_finished(sagas)}
    assert refused == stranded == expected


def test_a_queue_that_no_saga_uses_needs_a_worker_that_names_it(cluster):
    cluster.environment["LAB_IMPORT"] = "tests.lab.one_queue"
    [[stranded, _]] = store(Code(declare(Await(), name="lab.waits", queue="other")))
    assert [each["kind"] for each in preflight(cluster)] == ["queue"]
    cluster.worker()
    assert (ended(Plain.start({})).state, fresh(stranded).state) == ("completed", "waiting")
    assert preflight(cluster, "--queue", "other") == []
    cluster.worker("other")
    assert ended(stranded).state == "completed"
