"""Spans and failures leave a worker's process before it ends."""

import gzip
import secrets
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from sentry_sdk.envelope import Envelope

from sagaproject.processes import HOST
from tests.infrastructure.servers import serving
from tests.infrastructure.site import all_workers, our_workers
from tests.infrastructure.workload import Pays
from tests.lab.journal import ran
from tests.lab.sagas import Plain
from tests.support.sagas import ended
from tests.support.waiting import eventually

SPANS = ["execute A", "execute B", "execute C"]


@pytest.fixture
def traced(cluster, site):
    cluster.settings["TRACING"] = True
    site.load("traced")


@pytest.mark.parametrize("kind", ["forking", "pool"])
def test_spans_leave_a_work_horse(cluster, traced, kind):
    cluster.worker(kind=kind)
    assert ended(Plain.start({})).state == "completed"
    eventually(lambda: ran("spans") == SPANS, timeout=10)


@our_workers
def test_spans_are_flushed_at_sigterm(site, traced, worker):
    process = site.worker(worker)
    assert ended(Plain.start({})).state == "completed"
    process.terminate()
    assert (process.wait(30), ran("spans")) == (0, SPANS)


@pytest.fixture
def envelopes(cluster, site):
    """What reaches a stand-in for Sentry's server."""
    received = []

    class Ingest(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(gzip.decompress(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with serving(ThreadingHTTPServer((HOST, 0), Ingest)) as port:
        site.load("with_sentry")
        cluster.environment["LAB_SENTRY"] = f"http://dummy@{HOST}:{port}/1"
        yield received


@all_workers
def test_failures_reach_sentry_without_the_contexts_secret(site, envelopes, worker):
    process, secret = site.worker(worker), secrets.token_hex(8)
    saga = Pays.start({"card": secret, "script": {"B": ["raise"], "undo A": ["fail"]}}, key="k")
    assert ended(saga).state == "failed"
    process.terminate()

    def arrived():
        return [event for body in envelopes if (event := Envelope.deserialize(body).get_event())]

    eventually(lambda: len(arrived()) >= 2)
    events = arrived()
    assert {(event["logger"], event["level"], event["extra"]["saga_key"]) for event in events} == {
        ("sagas", "error", "k")
    }
    raised, failed = events
    assert raised["exception"]["values"][-1]["value"] == "B broke"
    assert "failed" in failed["logentry"]["formatted"]
    assert not any(secret.encode() in body for body in envelopes)
