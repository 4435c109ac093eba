"""`sagas worker --reload`, while its project is edited."""

import os
import signal

import psutil
import pytest

from tests.lab.journal import ran, reached, release
from tests.lab.script import Scripted
from tests.support.sagas import declare, ended, outcomes
from tests.support.waiting import eventually

CODE = """
from sagas import Saga, Step
from tests.lab import journal
from tests.lab.script import Script

class Say(Step[Script]):
    def execute(self, ctx):
        from edited_late import WORD

        journal.note(ctx.saga.key, f"{version} {{WORD}}")
        if ctx.saga.key == "held":
            journal.await_release("held")

class Says(Saga[Script]):
    name = "infrastructure.says"
    steps = [Say()]
"""


@pytest.fixture
def source(cluster, site, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "edited.py").write_text(CODE.format(version="first"))
    (source / "edited_late.py").write_text("WORD = 'one'")
    cluster.environment.update(PYTHONPATH=str(source), LAB_IMPORT="edited", PYTHONDONTWRITEBYTECODE="1")
    return source


def start(key):
    return declare(Scripted("Say"), name="infrastructure.says").start({}, key=key)


def said(key):
    assert ended(start(key)).state == "completed"
    return ran(key)


def family_of(process):
    return psutil.Process(process.pid).children(recursive=True)


def have_ended(processes):
    def lives(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(lives, processes))


def test_workers_finish_their_attempts_and_come_back_on_the_new_code(cluster, site, source):
    process = site.worker("eight", "--reload", count=2)
    held, old = start("held"), family_of(process)
    reached("held", "first one")
    (source / "edited.py").write_text(CODE.format(version="second"))
    eventually(lambda: "edited.py changed" in cluster.log.read_text())
    release("held")
    assert (ended(held).state, outcomes(held), ran("held")) == ("completed", ["succeeded"], ["first one"])
    eventually(lambda: have_ended(old))
    assert said("a") == ["second one"]

    old = family_of(process)
    (source / "edited_late.py").write_text("WORD = 'two'")  # Only a step imports it.
    eventually(lambda: have_ended(old))
    assert said("b") == ["second two"]


def test_code_that_does_not_load_is_survived(cluster, site, source):
    def stops():
        return cluster.log.read_text().count("The workers have stopped")

    process = site.worker("one", "--reload")
    (source / "edited.py").write_text("def broken(:")
    eventually(lambda: stops() == 1)
    assert "SyntaxError" in cluster.log.read_text()
    assert family_of(process) == []
    (source / "edited.py").write_text("import edited_new")
    eventually(lambda: stops() == 2)
    (source / "edited_new.py").write_text(CODE.format(version="moved"))
    assert said("a") == ["moved one"]


@pytest.mark.parametrize(
    ("send", "signum", "status"),
    [(os.kill, signal.SIGTERM, 0), (os.killpg, signal.SIGINT, 0), (os.kill, signal.SIGKILL, -signal.SIGKILL)],
)
def test_no_process_is_left_behind(cluster, site, source, send, signum, status):
    process = site.worker("one", "--reload")
    held, family = start("held"), family_of(process)
    reached("held", "first one")
    send(process.pid, signum)
    release("held")
    assert process.wait(30) == status
    assert have_ended(family) if status == 0 else eventually(lambda: have_ended(family))
    assert (len(family), outcomes(ended(held))) == (2, ["succeeded"])
    assert "Traceback" not in cluster.log.read_text()


def test_a_burst_cannot_reload(site):
    assert "not allowed with argument --burst" in site.sagas("worker", "--burst", "--reload").stderr
