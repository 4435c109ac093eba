"""`fail_step` and `fail_undo`, which make a step fail in a test."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

from sagas._text import suggest
from sagas.definition import registry
from sagas.definition.context import SagaContext
from sagas.definition.result import Result
from sagas.definition.states import Direction
from sagas.definition.step import BaseStep
from sagas.errors import InvalidArgument

StepName: TypeAlias = str | type[BaseStep[Any]]
Failure: TypeAlias = Exception | type[Exception] | str | None


def name_of(step: StepName) -> str:
    return step if isinstance(step, str) else step.name


@contextmanager
def intercepting(interceptor: Callable[..., Any], *, questions: bool = False) -> Iterator[None]:
    lists = [each.question_interceptors if questions else each.interceptors for each in registry.blueprints.values()]
    for interceptors in lists:
        interceptors.append(interceptor)
    try:
        yield
    finally:
        for interceptors in lists:
            interceptors.remove(interceptor)


def fail_step(step: StepName, *, error: Failure = None, times: int | None = None) -> AbstractContextManager[None]:
    """Inside the block, the step fails without running: every time, or only the first `times`.

    If `error` is an exception, it is raised, so the retry policy and `in_doubt_on` apply to it. If it is text, the step
    returns a `Result.failure` with that message.
    """
    return _failing(name_of(step), Direction.EXECUTE, error, times)


def fail_undo(step: StepName, *, error: Failure = None, times: int | None = None) -> AbstractContextManager[None]:
    """Works like `fail_step`, but makes the step's `compensate` fail."""
    return _failing(name_of(step), Direction.COMPENSATE, error, times)


def _failing(name: str, direction: Direction, error: Failure, times: int | None) -> AbstractContextManager[None]:
    known = {step for blueprint in registry.blueprints.values() for step in blueprint.steps}
    if name not in known:
        raise InvalidArgument(f"No saga has a step named {name!r}.{suggest(name, known)}")
    injected = 0

    def interceptor(context: SagaContext, proceed: Callable[[], Result]) -> Result:
        nonlocal injected
        if context.saga.step != name or context.saga._direction != direction or injected == times:
            return proceed()
        injected += 1
        if isinstance(error, Exception | type):
            raise error
        return Result.failure(error or "Made to fail by a test.")

    return intercepting(interceptor)
