"""Makes one attempt. It calls user code, and turns whatever that code does into an `AttemptResult`."""

import logging
import random
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from sagas import _clock
from sagas._conf import config
from sagas._durations import to_timedelta
from sagas._text import format_traceback, storable, suggest
from sagas.db import errors as db_errors
from sagas.db import leaks
from sagas.definition.context import SagaContext
from sagas.definition.declaration import Middleware, StepCall
from sagas.definition.event import Event
from sagas.definition.groups import If
from sagas.definition.result import Result
from sagas.definition.retry import Retry
from sagas.definition.states import Direction
from sagas.definition.step import BaseStep, Step, WaitFor
from sagas.engine.actions import Answered, Failed, Outcome, Pending, Stalled, Succeeded
from sagas.engine.outcomes import policy_for
from sagas.engine.progress import Exposure
from sagas.errors import InvalidArgument, InvalidContext, StepTimeout
from sagas.models import HistoryEntry
from sagas.models.limits import AdmissionState
from sagas.runtime.attempts import errors, tracing
from sagas.runtime.attempts.event_loop import clear_running_loop, is_running_here
from sagas.runtime.attempts.records import AttemptInput, AttemptResult
from sagas.runtime.attempts.timeouts import Stopwatch, call_within, timed_out
from sagas.runtime.logs import log

T = TypeVar("T")

_Outcome = HistoryEntry.Outcome
_SUCCESS = Result.success()


class Crash(BaseException):
    """A test raises this to simulate the death of a worker, so it is never recorded as an outcome."""


class _Unusable(Exception):
    """User code ran to its end, but gave back something that cannot be used."""


class Attempt:
    """One try at a saga's current action.

    `guard` is given the timeout, and makes a context manager that is entered around user code. The exceptions in
    `escapes` reach the caller and are not recorded, as if this process had died.
    """

    def __init__(
        self,
        input: AttemptInput,
        guard: Callable[[float], AbstractContextManager[Any]] = nullcontext,
        escapes: tuple[type[BaseException], ...] = (KeyboardInterrupt,),
    ) -> None:
        self.input = input
        self.progress = p = input.progress
        self.step: BaseStep[Any] | None = input.blueprint.steps.get(p.called_step)
        limit = (self.step and self.step.timeout) or config().STEP_TIMEOUT
        self.timeout = limit.total_seconds() if isinstance(limit, timedelta) else limit
        self.started_at = _clock.now()
        self.watch = Stopwatch()
        self.timed_out = self.met_standby = self.left_loop_running = False
        #: The operator who sent the event that the user's code is given.
        self.sent_by = ""
        self._guard = guard
        self._escapes = escapes
        self._outer_error = sys.exception()
        # These are set inside all middleware, because middleware may hide what the step did but cannot take it back.
        self._maybe_effect = self._met_outage = False

    def __str__(self) -> str:
        row, p = self.input.row, self.progress
        return f"{p.direction} {p.action_name or p.phase} of {row.saga_type} {row.key!r}"

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            with self._guard(self.timeout):
                return self._contained(call_within, self.timeout, self.watch, self, function, *args)
        except StepTimeout:
            self.timed_out = True
            raise

    def _contained(self, function: Callable[..., T], *args: Any) -> T:
        before, had_loop = leaks.open_transactions(), is_running_here()
        try:
            returned = function(*args)
        except leaks.TransactionLeftOpen as error:
            raise _Unusable(str(error)) from error
        finally:
            self.left_loop_running |= not had_loop and clear_running_loop()
            leaked = leaks.discard_since(before)
        if leaked:
            raise _Unusable(leaks.LEFT_OPEN)
        return returned

    def question(self, function: Callable[..., Any], *args: Any) -> bool:
        """Calls `applies` or a guard. None is refused, so that a forgotten `return` is not taken for False."""
        answer = self.call(function, *args)
        if answer is None or isinstance(answer, Result):
            name = getattr(function, "__qualname__", "The guard")
            raise TypeError(f"{name} returned {None if answer is None else 'a Result'}. Return True or False.")
        return bool(answer)

    def ask(self) -> AttemptResult:
        assert self.step is not None
        try:
            asked = self.step.condition if isinstance(self.step, If) else self.step.applies
            applies = self.question(asked, self.input.fresh_context())
        except BaseException as error:
            return self.raised(error, detail="applies")
        if isinstance(self.step, If):
            return self.result(
                Answered(applies), _Outcome.CHOSE, direction="", detail="then" if applies else "otherwise"
            )
        return AttemptResult(Answered(True)) if applies else self.result(Answered(False), _Outcome.SKIPPED)

    def run(self, event: Event | None = None) -> AttemptResult:
        """Runs the step, its undo or the hook, whichever the saga's progress names."""
        if not config().TRACING:
            return self._run(event)
        with tracing.attempt_span(self.input.row, self.progress) as finish:
            result = self._run(event)
            assert result.entry is not None
            finish(result.entry["outcome"], result.entry.get("error", ""))
            return result

    def _run(self, event: Event | None) -> AttemptResult:
        input, p = self.input, self.progress
        try:
            context = input.fresh_context(self.sent_by)
            step_result = self._through_middleware(context, event)
            if step_result.is_pending:
                return self._pending(step_result, context)
            if not step_result.ok:
                said = "reported a failure" if step_result.operator_fields is None else "asked for an operator"
                log(logging.WARNING, input.row, p, "%s %s %s", p.direction, p.action_name, said)
                return self._refused(step_result, context)
            if self.step is None:
                return self.result(Succeeded(), _Outcome.SUCCEEDED)
            return self._keeping(context, Succeeded(), _Outcome.SUCCEEDED)
        except _Unusable as error:
            if self._is_trouble(error):
                return self.raised(error)
            log(logging.ERROR, input.row, p, "%s", str(error))
            return self.unusable(str(error))
        except BaseException as error:
            return self.raised(error)

    def _refused(self, step_result: Result, context: SagaContext) -> AttemptResult:
        p, message, fields = self.progress, step_result.message, step_result.operator_fields
        known = type(context).model_fields
        if unknown := [name for name in fields or () if name not in known]:
            # The mistake is reported in the message, because failing the step would undo the saga.
            message += f" (The context has no field {unknown[0]!r}.{suggest(unknown[0], known)})"
            fields = tuple(name for name in fields or () if name in known)
        delay = None if step_result.delay is None else _duration(step_result.delay, "Result.failure(delay=)")
        result = self._failed(
            storable(message),
            retryable=step_result.retry,
            delay=delay,
            is_refusal=True,
            operator_fields=fields,
            policy=self._outage_policy(),
        )
        keeps_changes = p.transition.failure_phase and p.direction is Direction.EXECUTE and not p.node.is_group
        return self._with_context(result, context) if keeps_changes and fields is None else result

    def _outage_policy(self) -> Retry | None:
        return self.input.blueprint.outage_policy(self.step, undoing=self.progress.direction is not Direction.EXECUTE)

    def _keeping(self, context: SagaContext, outcome: Outcome, word: HistoryEntry.Outcome) -> AttemptResult:
        return self._with_context(self.result(outcome, word), context)

    def _with_context(self, result: AttemptResult, context: SagaContext) -> AttemptResult:
        try:
            result.context, result.loaded = self.input.context.round_trip(context)
        except InvalidContext as error:
            raise _Unusable(f"{self.progress.called_step} left a context that cannot be stored. {error}") from error
        assert result.entry is not None
        result.entry["changes_json"] = self.input.context.describe_changes(result.context)
        return result

    def _pending(self, step_result: Result, context: SagaContext) -> AttemptResult:
        if self.step is None or self.step.atomic:
            kind = "a hook" if self.step is None else "an atomic step"
            raise _Unusable(f"{self.progress.action_name} returned Result.pending(), which {kind} cannot.")
        delay = _duration(step_result.delay, "Result.pending(delay=)", positive=True)
        timeout = _duration(step_result.timeout, "Result.pending(timeout=)", positive=True)
        result = self._keeping(context, Pending(delay, timeout), _Outcome.PENDING)
        # Only the first poll, the tenth, the hundredth and so on are recorded, so that the history stays short.
        look = str(self.progress.action.polls + 1)
        assert result.entry is not None
        result.entry["detail"] = f"look {look}"
        result.recorded = look.rstrip("0") == "1"
        return result

    def _through_middleware(self, context: SagaContext, event: Event | None) -> Result:
        blueprint = self.input.blueprint
        proceed: Callable[[], Result] = partial(self._call_action, context, event)
        for interceptor in reversed(blueprint.interceptors):
            proceed = partial(interceptor, context, proceed)
        if self.step is None or not (layers := self._middleware()):
            return self._watch(proceed)
        call, proceed = StepCall(self.step, self.progress.direction, context), partial(self._watch, proceed)
        for layer in reversed(layers):
            proceed = partial(_call_middleware, layer, call, proceed)
        return self._contained(proceed)

    def _middleware(self) -> list[Middleware]:
        return [*config().MIDDLEWARE, *self.input.blueprint.saga.middleware]

    def _watch(self, proceed: Callable[[], Result]) -> Result:
        try:
            step_result = proceed()
        except BaseException as error:
            self._maybe_effect |= isinstance(error, _Unusable) or self._leaves_doubt(error)
            self._met_outage = self._is_outage(error)
            raise
        self._met_outage = False
        self._maybe_effect |= step_result.ok or step_result.is_pending
        return step_result

    def _call_action(self, context: SagaContext, event: Event | None) -> Result:
        step = self.step
        if step is None:
            returned = self.call(getattr(self.input.blueprint.saga, self.progress.hook.name), context)
            return returned if isinstance(returned, Result) else _SUCCESS
        if self.progress.undoing:
            assert step.compensate is not None
            method, returned = "compensate", self.call(step.compensate, context)
        elif isinstance(step, Step):
            method, returned = "execute", self.call(step.execute, context)
        elif isinstance(step, WaitFor) and event is not None:
            method, returned = "receive", self.call(_method(step, "receive"), context, event)
        elif isinstance(step, WaitFor):
            method, returned = "expire", self.call(_method(step, "expire"), context)
        else:
            return _SUCCESS
        return self._result_of(method, returned)

    def _result_of(self, method: str, returned: object) -> Result:
        if returned is None:
            return _SUCCESS
        if isinstance(returned, Result):
            return returned
        # The message names only the type, because the value may be a secret. A boolean is common and safe to show.
        what = repr(returned) if isinstance(returned, bool) else f"a {type(returned).__name__}"
        raise _Unusable(
            f"{self.progress.step}.{method} returned {what}. Return None, Result.success() or Result.failure(message)."
        )

    def raised(self, error: BaseException, **fields: Any) -> AttemptResult:
        if isinstance(error, (Crash, *self._escapes)):
            raise error
        row, p, blueprint = self.input.row, self.progress, self.input.blueprint
        chain = errors.ErrorChain([self.step or blueprint.saga, *self._middleware()], self._outer_error)
        text, fields["traceback"] = chain.describe(error), format_traceback(error)
        self.met_standby = db_errors.is_refusal(error)
        if self._is_trouble(error):
            log(logging.WARNING, row, p, "the database interrupted %s; it will run again", p.action_name)
            return self.result(Stalled(text, began=True), _Outcome.INTERRUPTED, error=text, **fields)
        try:
            retryable = chain.is_retried(error, policy_for(p, blueprint.rules))
        except BaseException as broken:
            log(logging.ERROR, row, p, "the retry predicate raised, so there is no retry", error=broken)
            retryable = False
        if (policy := self._outage_policy()) is not None and errors.is_outage(error, self._outer_error):
            retryable, fields["policy"] = True, policy
        self._maybe_effect |= self._leaves_doubt(error)
        self._met_outage |= self._is_outage(error)
        log(logging.ERROR, row, p, "%s %s raised", p.direction, p.action_name or p.phase, error=error)
        return self._failed(text, retryable=retryable, **fields)

    def unusable(self, why: str) -> AttemptResult:
        """Fails an attempt whose result cannot be used. It is in doubt, because it may have had its effect."""
        self._maybe_effect = True
        return self._failed(storable(why), retryable=False)

    def overran(self) -> AttemptResult:
        """Returns a timeout as the result of an attempt that is still running and cannot be interrupted."""
        self.timed_out = True
        return self.raised(timed_out(self.timeout))

    def _is_trouble(self, error: BaseException) -> bool:
        return self.input.is_durable and not self.timed_out and db_errors.is_trouble(error, self._outer_error)

    def _leaves_doubt(self, error: BaseException) -> bool:
        return self.step is not None and errors.leaves_doubt(
            error, self.input.blueprint.in_doubt_on(self.step), self._outer_error
        )

    def _is_outage(self, error: BaseException) -> bool:
        return self.progress.called_step in self.input.blueprint.gates and errors.is_outage(error, self._outer_error)

    def _failed(
        self,
        error: str,
        *,
        retryable: bool,
        delay: timedelta | None = None,
        is_refusal: bool = False,
        operator_fields: tuple[str, ...] | None = None,
        policy: Retry | None = None,
        **fields: Any,
    ) -> AttemptResult:
        in_doubt = self._maybe_effect and self.progress.action.exposure != Exposure.NONE
        word = _Outcome.TIMED_OUT if self.timed_out else _Outcome.IN_DOUBT if in_doubt else _Outcome.FAILED
        outage = self._met_outage
        was_probe = outage and self.input.row.place == AdmissionState.PROBING
        outcome = Failed(
            error,
            in_doubt,
            retryable,
            roll=random.random(),
            delay=delay,
            outage=outage,
            was_probe=was_probe,
            is_definite=is_refusal and not self._maybe_effect,
            operator_fields=operator_fields,
            policy=policy,
        )
        return self.result(outcome, word, error=error, **fields)

    def result(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> AttemptResult:
        p, worker_id = self.progress, self.input.worker_id
        entry = {
            "kind": "attempt",
            "outcome": word.value,
            "step": p.action_name,
            "direction": p.direction.value,
            "attempt": p.action_attempt,
            "started_at": self.started_at,
            "duration": timedelta(seconds=self.watch.read()),
            "worker": worker_id.worker,
            "job_id": worker_id.job_id,
            **fields,
        }
        return AttemptResult(outcome, entry)


def _method(step: WaitFor[Any, Any], name: str) -> Callable[..., Any]:
    """Returns the wait's method, or the default of `WaitFor` if the step has set that method to None."""
    return getattr(step, name) or partial(getattr(WaitFor, name), step)


def _duration(value: object, label: str, *, positive: bool = False) -> timedelta:
    try:
        return to_timedelta(value, label, InvalidArgument, positive=positive)
    except InvalidArgument as error:
        raise _Unusable(str(error)) from None


def _call_middleware(layer: Middleware, call: StepCall, proceed: Callable[[], Result]) -> Result:
    step_result = layer(call, proceed)
    if not isinstance(step_result, Result):
        name = getattr(layer, "__name__", type(layer).__name__)
        raise _Unusable(f"The middleware {name} returned a {type(step_result).__name__}. Return proceed()'s Result.")
    return step_result
