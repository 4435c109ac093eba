"""Calls a step's `verify_execute` or `verify_compensate`. Middleware does not wrap these."""

from functools import partial
from typing import Any

from sagas.engine.actions import Outcome, Verified
from sagas.models import HistoryEntry
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.records import AttemptResult

_WORDS = {
    True: HistoryEntry.Outcome.CONFIRMED,
    False: HistoryEntry.Outcome.DENIED,
    None: HistoryEntry.Outcome.UNSETTLED,
}


class Question(Attempt):
    @property
    def method(self) -> str:
        return f"verify_{self.progress.direction}"

    def ask(self) -> AttemptResult:
        try:
            context = self.input.fresh_context()
            proceed = partial(self.call, getattr(self.step, self.method), context)
            for interceptor in reversed(self.input.blueprint.question_interceptors):
                proceed = partial(interceptor, context, proceed)
            answer = proceed()
            # A payment or an empty list could pass for True or False. It is refused, because money depends on this.
            if answer is not None and type(answer) is not bool:
                kind = type(answer).__name__
                raise TypeError(
                    f"{self.progress.called_step}.{self.method} returned a {kind}. Return True, False or None."
                )
            outcome = Verified(answer, self.started_at)
            return self._keeping(context, outcome, _WORDS[True]) if answer else self.result(outcome, _WORDS[answer])
        except BaseException as error:
            return self.raised(error)

    def result(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> AttemptResult:
        """A question has no direction in the history, so that nothing counts it as an attempt at the step."""
        own = {"kind": HistoryEntry.Kind.QUESTION.value, "direction": "", "attempt": None, "detail": self.method}
        return super().result(outcome, word, **{**fields, **own})
