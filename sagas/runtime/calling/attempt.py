"""One attempt: user code is called, and whatever it does is turned into a report."""

import logging
import random
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from sagas import _clock
from sagas._conf import config
from sagas._text import describe_exception, format_traceback, storable
from sagas.definition import codec
from sagas.definition.context import SagaContext
from sagas.definition.declaration import Middleware, StepCall
from sagas.definition.document import Document
from sagas.definition.event import Event
from sagas.definition.result import Result
from sagas.definition.retry import covers
from sagas.definition.states import Direction
from sagas.definition.step import BaseStep, Step, WaitFor
from sagas.engine.actions import Answered, Failed, Outcome, Stalled, Succeeded
from sagas.engine.outcomes import policy_for
from sagas.engine.progress import Exposure
from sagas.errors import InvalidContext, StepTimeout
from sagas.models import HistoryEntry
from sagas.runtime.calling import tracing
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Subject
from sagas.runtime.calling.timeouts import call_within
from sagas.runtime.logs import log
from sagas.store import database, leaks

T = TypeVar("T")

_Outcome = HistoryEntry.Outcome
_SUCCESS = Result.success()

#: Middleware that goes inside all other. `sagas.testing` puts its faults here.
interceptors: list[Middleware] = []


class _Unusable(Exception):
    """User code ran to its end, but gave back something that cannot be used."""


class Attempt:
    """The current action of a subject. `guard` is entered around user code."""

    def __init__(self, subject: Subject, guard: Callable[[], AbstractContextManager[Any]] = nullcontext) -> None:
        self.subject = subject
        self.progress = p = subject.progress
        self.step: BaseStep[Any] | None = None if p.hook else subject.blueprint.steps.get(p.step)
        limit = (self.step and self.step.timeout) or config().STEP_TIMEOUT
        self.timeout = limit.total_seconds() if isinstance(limit, timedelta) else limit
        self.started_at = _clock.now()
        self.timed_out = False
        self._guard = guard
        self._outer_error = sys.exception()
        self._began = time.perf_counter()
        # Noted inside the middleware, which may hide what the step did but cannot take it back.
        self._maybe_effect = False

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            with self._guard():
                return _contained(call_within, self.timeout, function, *args)
        except StepTimeout:
            self.timed_out = True
            raise

    def question(self, function: Callable[..., Any], *args: Any) -> bool:
        """Call `applies` or a guard. A forgotten `return` must not pass for a no."""
        answer = self.call(function, *args)
        if answer is None or isinstance(answer, Result):
            name = getattr(function, "__qualname__", "The guard")
            raise TypeError(f"{name} returned {None if answer is None else 'a Result'}. Return True or False.")
        return bool(answer)

    def ask(self) -> Report:
        assert self.step is not None
        context = self.subject.fresh_context()
        try:
            applies = self.question(self.step.applies, context)
        except Exception as error:
            return self.raised(error)
        return Report(Answered(True)) if applies else self.report(Answered(False), _Outcome.SKIPPED)

    def run(self, event: Event | None = None) -> Report:
        """Execute, compensate, or run the hook."""
        if not config().TRACING:
            return self._run(event)
        with tracing.attempt_span(self.subject.row, self.progress) as finish:
            report = self._run(event)
            assert report.entry is not None
            finish(report.entry["outcome"], report.entry.get("error", ""))
            return report

    def _run(self, event: Event | None) -> Report:
        subject, p = self.subject, self.progress
        context = subject.fresh_context()
        try:
            if self.step is None:
                returned = self.call(getattr(subject.blueprint.saga, p.hook), context)
                result = returned if isinstance(returned, Result) else _SUCCESS
            else:
                result = self._through_middleware(self.step, context, event)
            if not result.ok:
                log(logging.WARNING, subject.row, p, "%s %s reported a failure", p.direction, p.action_name)
                return self._failed(storable(result.message), retryable=result.retry)
            if self.step is None:
                return self.report(Succeeded(), _Outcome.SUCCEEDED)
            after = self._checkpointable(context)
        except _Unusable as error:
            if self._is_trouble(error):
                return self.raised(error)
            self._maybe_effect = True
            log(logging.ERROR, subject.row, p, "%s", error)
            return self._failed(storable(str(error)), retryable=False)
        except Exception as error:
            return self.raised(error)
        report = self.report(Succeeded(), _Outcome.SUCCEEDED, changes_json=subject.describe_changes(after))
        report.context = after
        return report

    def _checkpointable(self, context: SagaContext) -> Document:
        try:
            return codec.dump(context)
        except InvalidContext as error:
            raise _Unusable(f"{self.progress.step} left a context that cannot be stored. {error}") from error

    def _through_middleware(self, step: BaseStep[Any], context: SagaContext, event: Event | None) -> Result:
        proceed: Callable[[], Result] = partial(self._call_step, step, context, event)
        layers = [*config().MIDDLEWARE, *self.subject.blueprint.saga.middleware]
        if layers or interceptors:
            call = StepCall(step, self.progress.direction, context)
            for interceptor in reversed(interceptors):
                proceed = partial(interceptor, call, proceed)
            proceed = partial(self._watch, proceed)
            for layer in reversed(layers):
                proceed = partial(_call_middleware, layer, call, proceed)
            return _contained(proceed)
        return self._watch(proceed)

    def _watch(self, proceed: Callable[[], Result]) -> Result:
        try:
            result = proceed()
        except Exception as error:
            self._maybe_effect |= isinstance(error, _Unusable) or self._leaves_doubt(error)
            raise
        self._maybe_effect |= result.ok
        return result

    def _call_step(self, step: BaseStep[Any], context: SagaContext, event: Event | None) -> Result:
        if self.progress.direction is Direction.COMPENSATE:
            method, returned = "compensate", self.call(step.compensate, context)
        elif isinstance(step, Step):
            method, returned = "execute", self.call(step.execute, context)
        elif isinstance(step, WaitFor) and event is not None:
            method, returned = "receive", self.call(step.receive, context, event)
        elif isinstance(step, WaitFor):
            method, returned = "expire", self.call(step.expire, context)
        else:
            return _SUCCESS
        if returned is None:
            return _SUCCESS
        if isinstance(returned, Result):
            return returned
        # By its type alone, unless it is the classic mistake: the value may be a secret.
        what = repr(returned) if isinstance(returned, bool) else f"a {type(returned).__name__}"
        raise _Unusable(
            f"{step.name}.{method} returned {what}. Return None, Result.success() or Result.failure(message)."
        )

    def raised(self, error: Exception) -> Report:
        row, p = self.subject.row, self.progress
        text, trace = describe_exception(error), format_traceback(error)
        if self._is_trouble(error):
            log(logging.WARNING, row, p, "the database interrupted %s; it will run again", p.action_name)
            return self.report(Stalled(text, began=True), _Outcome.INTERRUPTED, error=text, traceback=trace)
        log(logging.ERROR, row, p, "%s %s raised", p.direction, p.action_name or p.phase, exc_info=error)
        try:
            retryable = covers(policy_for(p, self.subject.blueprint.rules), error)
        except Exception:
            log(logging.ERROR, row, p, "the retry predicate raised, so there is no retry", exc_info=True)
            retryable = False
        self._maybe_effect |= self._leaves_doubt(error)
        return self._failed(text, retryable=retryable, traceback=trace)

    def _is_trouble(self, error: Exception) -> bool:
        is_stored = self.subject.row.token is not None
        return is_stored and not self.timed_out and database.is_trouble(error, self._outer_error)

    def _leaves_doubt(self, error: Exception) -> bool:
        kinds = (StepTimeout, self.step.in_doubt_on) if self.step else ()
        return any(isinstance(each, kinds) for each in database.causes(error, self._outer_error))

    def _failed(self, error: str, *, retryable: bool, **fields: str) -> Report:
        in_doubt = self._maybe_effect and self.progress.exposure != Exposure.NONE
        word = _Outcome.TIMED_OUT if self.timed_out else _Outcome.IN_DOUBT if in_doubt else _Outcome.FAILED
        outcome = Failed(error, in_doubt=in_doubt, retryable=retryable, roll=random.random())
        return self.report(outcome, word, error=error, **fields)

    def report(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> Report:
        p, runner = self.progress, self.subject.runner
        entry = {
            "kind": "attempt",
            "outcome": word.value,
            "step": p.action_name,
            "direction": p.direction.value,
            "attempt": p.action_attempt,
            "started_at": self.started_at,
            "duration": timedelta(seconds=time.perf_counter() - self._began),
            "worker": runner.worker,
            "job_id": runner.job_id,
            **fields,
        }
        return Report(outcome, entry)


def _contained(function: Callable[..., T], *args: Any) -> T:
    before = leaks.open_transactions()
    try:
        returned = function(*args)
    finally:
        leaked = leaks.discard_since(before)
    if leaked:
        raise _Unusable("It left a database transaction open, which was rolled back.")
    return returned


def _call_middleware(layer: Middleware, call: StepCall, proceed: Callable[[], Result]) -> Result:
    result = layer(call, proceed)
    if not isinstance(result, Result):
        name = getattr(layer, "__name__", type(layer).__name__)
        raise _Unusable(f"The middleware {name} returned a {type(result).__name__}. Return proceed()'s Result.")
    return result
