"""The stored sagas, their history and their events. Read them freely; change them through `sagas.operations`."""

from sagas.models import alert as alert
from sagas.models import bulk as bulk
from sagas.models import recheck as recheck
from sagas.models.event import SagaEvent
from sagas.models.history import HistoryEntry
from sagas.models.instance import SagaInstance

__all__ = ["HistoryEntry", "SagaEvent", "SagaInstance"]
