"""User code finds an ordinary process of its own, and cannot spoil it for other sagas."""

from socketserver import BaseRequestHandler, ThreadingTCPServer

import psutil

from sagaproject.processes import HOST
from tests.infrastructure.servers import serving
from tests.infrastructure.site import all_workers, our_workers, slots
from tests.infrastructure.workload import Browses, HasChildren
from tests.lab.journal import calls, ran, reached, release
from tests.lab.sagas import Plain
from tests.lab.script import Scripted, writes
from tests.support.sagas import declare, ended, outcomes, scripted
from tests.support.waiting import eventually


@all_workers
def test_an_event_loop_left_running_stops_no_saga(cluster, site, worker):
    cluster.settings["LEASE"] = 3
    site.worker(worker)
    spoiler = Browses.start({}, key="k")
    others = [Plain.start(scripted(A="query+slow")) for _ in range(slots(worker))]
    assert (ended(spoiler).state, writes("k")) == ("compensated", ["A", "undo A"])
    assert "no such button" in ended(spoiler).original_error
    others += [Plain.start(scripted(A="query+slow")) for _ in range(2 * slots(worker))]
    assert {ended(saga).state for saga in others} == {"completed"}


class Echo(BaseRequestHandler):
    def handle(self):
        while message := self.request.recv(100):
            self.request.sendall(message)


@our_workers
def test_processes_share_no_connection_made_at_import(site, worker):
    keys = [f"key {number}" for number in range(2 * slots(worker))]
    with serving(ThreadingTCPServer((HOST, 0), Echo)) as port:
        site.load("logged_in")
        site.worker(worker, count=2, LAB_SERVICE=str(port))
        asks = declare(Scripted("Ask"), name="infrastructure.asks")
        sagas = [asks.start({}, key=key) for key in keys]
        reached("all", "connected", times=len(keys))
        assert len({call["pid"] for call in calls("all")}) == 2
        assert len({call["port"] for call in calls("all")}) == 2
        release("all")
        assert {ended(saga).state for saga in sagas} == {"completed"}
    assert [ran(key) for key in keys] == [[key] for key in keys]


@all_workers
def test_a_step_can_end_the_processes_that_it_started(site, worker):
    site.worker(worker)
    saga = HasChildren.start({}, key="k")
    assert (ended(saga).state, outcomes(saga)) == ("completed", ["succeeded"])
    eventually(lambda: not psutil.pid_exists(reached("k", "crunch")["pid"]))
    assert ended(Plain.start({})).state == "completed"
