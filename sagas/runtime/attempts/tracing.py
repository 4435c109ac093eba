"""Makes OpenTelemetry spans when the `TRACING` setting is on."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sagas._conf import config
from sagas.engine.progress import Progress
from sagas.errors import ConfigurationError
from sagas.models import SagaInstance
from sagas.serialization.document import to_json

try:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
except ImportError:
    available = False
else:
    available = True

_FLUSH_MILLISECONDS = 5_000


def require() -> None:
    if not available:
        raise ConfigurationError("SAGAS['TRACING'] is on, so install django-rq-sagas[opentelemetry].")


def flush() -> None:
    """Sends the spans that wait in a batch, so that they are not lost when the process ends."""
    if config().TRACING and available and (force := getattr(trace.get_tracer_provider(), "force_flush", None)):
        force(_FLUSH_MILLISECONDS)


def _attributes(row: SagaInstance) -> dict[str, str]:
    return {"saga.id": str(row.id), "saga.type": row.saga_type, "saga.key": row.key}


def start_trace(row: SagaInstance) -> str:
    """Marks the start in the current trace, and returns what later attempts need to join that trace."""
    require()
    carrier: dict[str, str] = {}
    with trace.get_tracer("sagas").start_as_current_span(
        f"start {row.saga_type}", kind=trace.SpanKind.PRODUCER, attributes=_attributes(row)
    ):
        # Only the trace's identity is taken. Baggage is left out, because it may hold anything and would be stored.
        TraceContextTextMapPropagator().inject(carrier)
    return to_json(carrier) if carrier else ""


@contextmanager
def attempt_span(row: SagaInstance, p: Progress) -> Iterator[Callable[[str, str], None]]:
    """Opens a span for one attempt, and yields a function that records the attempt's outcome and error on it."""
    require()
    with trace.get_tracer("sagas").start_as_current_span(
        f"{p.direction} {p.action_name}",
        context=TraceContextTextMapPropagator().extract(json.loads(row.trace_json or "{}")),
        kind=trace.SpanKind.CONSUMER,
        attributes={**_attributes(row), "saga.step": p.action_name, "saga.attempt": p.action_attempt},
    ) as span:

        def finish(outcome: str, error: str) -> None:
            span.set_attribute("saga.outcome", outcome)
            if error:
                span.set_status(trace.StatusCode.ERROR, error)

        yield finish
