"""A collector for prometheus-client. It needs the `prometheus` extra."""

from collections.abc import Iterator

from django.db.models import Count
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.reporting import holds
from sagas.reporting.health import queue_lags

__all__ = ["SagaCollector"]


class SagaCollector(Collector):
    """Exports saga metrics. It queries the database at each scrape, so register it in only one process."""

    def describe(self) -> Iterator[GaugeMetricFamily]:
        """Lists the metrics without values. Without this method, registering the collector would query the database."""
        yield GaugeMetricFamily("sagas", "Stored sagas.", labels=["saga_type", "state"])
        yield GaugeMetricFamily("sagas_needing_attention", "Sagas that need an operator.")
        yield GaugeMetricFamily("sagas_oldest_due_seconds", "How long due work has waited.", labels=["queue"])
        yield GaugeMetricFamily(
            "sagas_holds_needing_attention", "Gates, pauses and locks that have kept a saga too long.", labels=["kind"]
        )
        yield GaugeMetricFamily("sagas_gate_open", "0 if it is tripped or paused.", labels=["gate"])
        yield GaugeMetricFamily("sagas_gate_waiting", "Sagas that wait at it.", labels=["gate"])

    def collect(self) -> Iterator[GaugeMetricFamily]:
        db = database.connection()
        was_open = db.connection is not None
        database.drop_connections(only_broken=True)
        try:
            return iter(self._measure())
        finally:
            # A scrape's thread may be outside any request cycle, and may end with the scrape.
            if not was_open and not db.in_atomic_block:
                db.close()

    def _measure(self) -> list[GaugeMetricFamily]:
        by_state, attention, lag, held_up, is_open, waiting = self.describe()
        counts = {(name, state.value): 0 for name in registry.blueprints for state in SagaState}
        for name, state, count in (
            SagaInstance.objects.filter(owner_id=None).values_list("saga_type", "state").annotate(n=Count("*"))
        ):
            counts[name, state] = count
        for labels, count in counts.items():
            by_state.add_metric(labels, count)
        attention.add_metric([], SagaInstance.objects.needs_attention().count())
        for queue, waited in queue_lags().items():
            lag.add_metric([queue], waited.total_seconds())
        for kind, count in holds.count_needing_attention().items():
            held_up.add_metric([kind], count)
        for hold in holds.gates_and_pauses(SagaInstance.objects.all()):
            if hold.kind == "gate" and hold.value is None:
                is_open.add_metric([hold.name], int(hold.state == "open"))
                waiting.add_metric([hold.name], hold.waiting)
        return [by_state, attention, lag, held_up, is_open, waiting]
