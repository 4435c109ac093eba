"""What a deploy would break, grouped by cause."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sagas._conf import queue_names
from sagas._text import error_signature

_MOST_EXAMPLES = 3
#: Messages may differ for each saga, so the causes after this many are counted together.
_MOST_CAUSES = 200


class Problem(NamedTuple):
    #: What is at fault, such as "step" or "context". Scripts read it, so the words must not change.
    kind: str
    cause: str
    fix: str
    #: The sagas may well be able to finish, but only a person can tell.
    is_warning: bool = False
    #: The error that loading gave. Errors that differ only in their numbers and ids are one cause.
    error: str = ""


@dataclass
class Finding:
    problem: Problem
    count: int = 0
    examples: list[str] = field(default_factory=list)


class Findings:
    """Counts the problems in constant memory."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], Finding] = {}

    def add(self, problem: Problem, example: str | None = None) -> None:
        if example is not None and len(self._found) >= _MOST_CAUSES and _key(problem) not in self._found:
            cause = f"There are further {'warnings' if problem.is_warning else 'causes'}."
            problem = Problem("other", cause, "Deal with the others, and run this again.", problem.is_warning)
        finding = self._found.setdefault(_key(problem), Finding(problem))
        if example is not None:
            finding.count += 1
            if len(finding.examples) < _MOST_EXAMPLES:
                finding.examples.append(example)

    def in_order(self) -> list[Finding]:
        """Failures come before warnings, and the commonest cause comes first."""
        return sorted(self._found.values(), key=lambda each: (each.problem.is_warning, -each.count))


def _key(problem: Problem) -> tuple[str, str]:
    return problem.cause, problem.error and error_signature(problem.error)


# A comparison of declarations finds the same problems as a look at the stored sagas, so both use the words below.

FIELD_FIX = "Give a new field a default. Accept an old name or type in a model_validator(mode='before')."
RENAME_FIX = "If a field was renamed, move its value over in a model_validator(mode='before'), or it is not read."


def missing_saga(name: str) -> Problem:
    return Problem(
        "saga", f"The saga type {name!r} is gone.", "Keep a class with that `name` until its sagas have ended."
    )


def missing_step(saga: str, step: str) -> Problem:
    fix = "Keep it in `retired_steps`. If its class was renamed, set `name` to the old name."
    return Problem("step", f"The step {step!r} of {saga} is gone.", fix)


def changed_kind(saga: str, step: str, was: str, now: str) -> Problem:
    cause = f"The step {step!r} of {saga} was of the kind {was!r}, and is now of the kind {now!r}."
    return Problem("step", cause, "Give the new step another name, and keep the old one in `retired_steps`.")


def changed_child(saga: str, step: str, was: str, now: str) -> Problem:
    cause = f"The step {step!r} of {saga} now runs {now}, so its `collect` would be given children of {was}."
    return Problem("step", cause, "Give the new step another name, and keep the old one in `retired_steps`.")


def missing_phase(saga: str, phase: str) -> Problem:
    return Problem("phase", f"The phase {phase!r} of {saga} is gone.", "Keep it until no machine is in it.")


def missing_event(saga: str, event: str) -> Problem:
    fix = "If its class was moved or renamed, set `event_name` to the old name. Otherwise keep what waits for it."
    return Problem("event", f"{saga} no longer listens for the event {event!r}.", fix)


def unreadable(error: Exception) -> Problem:
    """The error is the cause, so each missing key is a cause of its own. It names a key only by its fingerprint."""
    fix = "Keep each key in SAGAS['ENCRYPTION_KEYS'] until `sagas rotate-keys` exits with 0. Restore a damaged row."
    return Problem("encryption", str(error), fix)


def erased_saga(name: str) -> Problem:
    cause = f"A saga of {name} was reopened after its data had been erased, so no code can run for it."
    return Problem("context", cause, "Put it right by hand, and resolve it.", is_warning=True)


def queue_problems(queue: str, served: Collection[str]) -> Iterator[Problem]:
    if queue not in queue_names():
        yield Problem(
            "queue", f"The queue {queue!r} is not in RQ_QUEUES.", "Keep it, with a worker, until it is empty."
        )
    elif queue not in served:
        cause = f"No saga uses the queue {queue!r} any more, so `sagas worker` does not serve it unless it is named."
        yield Problem("queue", cause, f"Keep a worker on it until it is empty, and say so here with --queue {queue}.")
