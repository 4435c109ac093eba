"""Durable sagas for Django, run on RQ and repaired in the admin."""

from sagas._facade import Saga, StateMachine, apublish, publish
from sagas.definition.context import SagaContext
from sagas.definition.event import Event
from sagas.definition.gate import Gate
from sagas.definition.groups import ForEach, If, Parallel, SubSaga
from sagas.definition.result import Result
from sagas.definition.retry import Retry
from sagas.definition.states import SagaState
from sagas.definition.step import Sleep, Step, WaitFor
from sagas.definition.transition import Transition
from sagas.errors import SagaError

__all__ = [
    "Event",
    "ForEach",
    "Gate",
    "If",
    "Parallel",
    "Result",
    "Retry",
    "Saga",
    "SagaContext",
    "SagaError",
    "SagaState",
    "Sleep",
    "StateMachine",
    "Step",
    "SubSaga",
    "Transition",
    "WaitFor",
    "apublish",
    "publish",
]
