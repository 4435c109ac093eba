"""Serves the collector with prometheus-client's own server, scrapes it, and then starts a saga."""

# ruff: noqa: E402

import gc
import json
from contextlib import closing, suppress
from http.client import HTTPConnection

import django
from prometheus_client import CollectorRegistry, start_http_server

django.setup()

from sagaproject.processes import HOST
from sagas.prometheus import SagaCollector
from tests.lab.sagas import Plain
from tests.support.database import sql
from tests.support.waiting import eventually


def scrape():
    with closing(HTTPConnection(HOST, server.server_port, timeout=30)) as client:
        client.request("GET", "/metrics")
        response = client.getresponse()
        response.read()
        return response.status


def others():
    return len(sql("SELECT 1 FROM pg_stat_activity WHERE application_name = 'scraped' AND pid <> pg_backend_pid()"))


gc.disable()  # It would close some leaked connections, sooner or later.
registry = CollectorRegistry()
registry.register(SagaCollector())
server, _ = start_http_server(0, HOST, registry)
statuses = [scrape() for _ in range(8)]
state = Plain.start({}).state
with suppress(AssertionError):
    eventually(lambda: not others(), timeout=5)
print(json.dumps({"statuses": statuses, "state": state, "other connections": others()}))
