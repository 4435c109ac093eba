"""A project whose spans are exported only when something flushes them."""

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

from tests.lab import journal


class ToJournal(SpanExporter):
    def export(self, spans):
        for span in spans:
            journal.note("spans", span.name)
        return SpanExportResult.SUCCESS


provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(ToJournal(), schedule_delay_millis=3_600_000))
trace.set_tracer_provider(provider)
