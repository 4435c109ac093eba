"""The types that appear in the public interface, for annotations and comparisons."""

from sagas._durations import Duration
from sagas._facade import SagaType
from sagas.definition.context import SagaInfo
from sagas.definition.declaration import Middleware, StepCall
from sagas.definition.names import Key
from sagas.definition.states import Direction, Reason
from sagas.definition.step import BaseStep
from sagas.models.outline import SagaProgress

__all__ = [
    "BaseStep",
    "Direction",
    "Duration",
    "Key",
    "Middleware",
    "Reason",
    "SagaInfo",
    "SagaProgress",
    "SagaType",
    "StepCall",
]
