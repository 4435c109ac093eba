"""Calls a saga's `locks` and a gate's `per`, which name the locks and limits that the saga has to wait for."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from sagas._text import storable
from sagas.definition.names import MAX_LOCKS, clean_key
from sagas.engine.actions import Failed, LaneNamed, LocksNamed, Outcome, Refused, Stalled
from sagas.engine.progress import Progress
from sagas.errors import InvalidArgument
from sagas.models import HistoryEntry
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.records import AttemptResult

#: At most this many names are read from `locks`, including repeats, because the iterable may be endless.
_MOST_READ = 100 * MAX_LOCKS


class _LimitCall(Attempt):
    """Calls `locks` or `per`. That is not an attempt at the step, so it is not retried and leaves no doubt."""

    what = ""

    def ask(self) -> AttemptResult:
        try:
            return self._answer()
        except BaseException as error:
            return self.raised(error)

    def _answer(self) -> AttemptResult:
        raise NotImplementedError

    def result(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> AttemptResult:
        if isinstance(outcome, Failed):
            outcome, word = Refused(storable(f"{self.what} failed. {outcome.error}")), HistoryEntry.Outcome.FAILED
        elif isinstance(outcome, Stalled):
            outcome = Stalled(outcome.cause)
        if isinstance(outcome, Refused):
            fields["error"] = outcome.error
        return super().result(outcome, word, **{**fields, "detail": self.what})


class GetLocks(_LimitCall):
    what = "locks()"
    #: If the saga is a child, this is its root's progress, which names the locks that the child may ask for.
    root: Progress | None = None

    def _answer(self) -> AttemptResult:
        given = self.call(self.input.blueprint.saga.locks, self.input.fresh_context())
        if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
            raise InvalidArgument(f"It must return a list of names, not a {type(given).__name__}.")
        listed = self.call(list, islice(given, _MOST_READ))
        names = tuple(sorted({clean_key(name, "A lock's name") for name in listed}))
        if len(names) > MAX_LOCKS or len(listed) == _MOST_READ:
            raise InvalidArgument(f"A saga can have at most {MAX_LOCKS} locks.")
        if self.progress.ancestry is None:
            return AttemptResult(LocksNamed(names))
        # A root that began before its code had locks has yet to ask for them.
        if self.root is not None and (foreign := [name for name in names if name not in (self.root.locks.names or ())]):
            error = (
                f"It asks for the lock {foreign[0]!r}, which its root does not hold. Add that to the root's locks()."
            )
            return self.result(Refused(storable(error), turns_back=True), HistoryEntry.Outcome.FAILED)
        return AttemptResult(LocksNamed(()))


class GetLane(_LimitCall):
    what = "The gate's per()"

    def _answer(self) -> AttemptResult:
        gate = self.input.blueprint.gates[self.progress.called_step]
        assert gate.per is not None
        value = self.call(gate.per, self.input.fresh_context())
        return AttemptResult(LaneNamed(clean_key(value, f"The value of `per` for the gate {gate.name!r}")))
