from collections import Counter, defaultdict
from datetime import timedelta

import pytest
from django.utils import timezone
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from prometheus_client import CollectorRegistry

from sagas import Parallel
from sagas.prometheus import SagaCollector
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import Hooked
from tests.lab.trees import Each, Item, Undoable
from tests.support.sagas import declare, scripted


@pytest.fixture
def exporter(db, configure):
    if not isinstance(trace.get_tracer_provider(), TracerProvider):  # It can be set only once.
        trace.set_tracer_provider(TracerProvider())
    trace.get_tracer_provider().add_span_processor(SimpleSpanProcessor(exporter := InMemorySpanExporter()))
    configure(TRACING=True)
    yield exporter
    exporter.shutdown()


def test_a_tree_has_one_trace(exporter):
    child = declare(Undoable("R"), name="test.child", context=Item)
    declared = declare(Parallel(Each(child, count=2), Undoable("B")), Undoable("Z"))
    for _ in range(2):
        declared.start(scripted(Z="fail"))
    drain()
    traces = defaultdict(Counter)
    for span in exporter.get_finished_spans():
        traces[span.context.trace_id][span.name] += 1
    names = "start test.saga", "execute R", "execute B", "compensate R", "compensate B"
    assert [[spans[name] for name in names] for spans in traces.values()] == [[1, 2, 1, 2, 1]] * 2


def test_one_trace_runs_from_the_request_through_every_attempt(exporter):
    with trace.get_tracer("test").start_as_current_span("request"):
        Hooked.start(scripted(B="fail", undo_A="raise ok"))
    drain(advance=1)
    spans = exporter.get_finished_spans()
    assert len({span.context.trace_id for span in spans}) == 1
    assert [(span.name, span.status.is_ok) for span in spans] == [
        ("start lab.hooked", True),
        ("request", True),
        ("execute A", True),
        ("execute B", False),
        ("compensate A", False),
        ("compensate A", True),
        ("hook on_compensated", True),
    ]


def test_registering_the_collector_asks_no_database():
    assert CollectorRegistry(auto_describe=True).register(SagaCollector()) is None


def test_the_collector_counts_by_state_and_ages_the_oldest_due(db):
    SagaInstanceFactory.create_batch(2, state="failed")
    SagaInstanceFactory(due_at=timezone.now() - timedelta(hours=1))
    metrics = CollectorRegistry()
    metrics.register(SagaCollector())
    assert metrics.get_sample_value("sagas", {"saga_type": "example.order", "state": "failed"}) == 2
    assert metrics.get_sample_value("sagas", {"saga_type": "lab.plain", "state": "failed"}) == 0
    assert metrics.get_sample_value("sagas_needing_attention") == 3
    assert metrics.get_sample_value("sagas_oldest_due_seconds", {"queue": "default"}) == pytest.approx(3600, abs=100)
