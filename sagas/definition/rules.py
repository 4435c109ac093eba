"""What the engine needs to know about a definition: plain facts, with no user code to call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from sagas.definition.retry import NO_RETRY, Retry
from sagas.definition.shape import Kind


@dataclass(frozen=True, slots=True, kw_only=True)
class StepRules:
    kind: Kind = Kind.STEP
    undoable: bool = False
    conditional: bool = False
    atomic: bool = False
    irreversible: bool = False
    always_undo: bool = False
    #: The step is a `Parallel` with an `always_undo` step somewhere in its branches.
    holds_clean_up: bool = False
    #: The step waits for an event or a time before any of its code runs.
    waits: bool = False
    verifies_execute: bool = False
    verifies_compensate: bool = False
    settle_time: timedelta = timedelta()
    verify_timeout: timedelta = timedelta()
    retry: Retry = NO_RETRY
    compensation_retry: Retry = NO_RETRY


@dataclass(frozen=True, slots=True, kw_only=True)
class SagaRules:
    steps: Mapping[str, StepRules]
    hooks: frozenset[str] = frozenset()
    continue_compensating: bool = False
    #: Some step has `verify_execute` or `verify_compensate`.
    has_questions: bool = False
    has_clean_up: bool = False
    #: The saga uses a feature that workers of an earlier release would run wrongly.
    needs_new_worker: bool = False
    #: This policy applies to a state machine's guards.
    retry: Retry = NO_RETRY
    #: This policy applies to hooks.
    compensation_retry: Retry = NO_RETRY
    #: Maps each phase of a state machine to whether it is final.
    phases: Mapping[str, bool] = field(default_factory=dict)
