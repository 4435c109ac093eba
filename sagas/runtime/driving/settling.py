"""From a report to the next checkpoint."""

import logging

from django.db import Error

from sagas._conf import config
from sagas.definition.states import SagaState
from sagas.engine.actions import Action, Succeeded, may_have_had_effect
from sagas.engine.move import Move
from sagas.engine.outcomes import finish_late, settle
from sagas.engine.planner import advance
from sagas.engine.progress import Exposure, RunMode
from sagas.errors import ConfigurationError
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.report import Report
from sagas.runtime.driving.drafting import Decide
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.logs import log
from sagas.store import database
from sagas.store.forest import KeyHeld


def settling(tenure: Tenure, report: Report) -> Decide:
    assert tenure.blueprint is not None
    position, polls, rules = tenure.progress.position, tenure.progress.action.polls, tenure.blueprint.rules
    was_resolved, was_joining = tenure.progress.state == SagaState.RESOLVED, tenure.progress.children.joining

    def decide(move: Move) -> Action:
        p = move.progress
        move.stop_running_alone()
        has_moved = (p.position, p.action.polls, p.children.joining) != (position, polls, was_joining)
        if has_moved or (p.state == SagaState.RESOLVED and not was_resolved):
            return advance(move, rules)  # An operator or a late finisher has overtaken the action.
        return settle(move, rules, report.outcome, stall_timeout=config().STALL_TIMEOUT)

    return decide


def checkpoint(tenure: Tenure, report: Report, attempt: Attempt | None = None) -> Action | None:
    try:
        return tenure.commit(settling(tenure, report), report)
    except (KeyHeld, ConfigurationError) as error:
        assert attempt is not None
        return checkpoint(tenure, attempt.unusable(f"{tenure.progress.step} made no children. {error}"))
    except (Error, UnicodeError) as error:
        if attempt is None or database.connection().in_atomic_block or database.is_worth_repeating(error):
            raise
        # The rest of the message may quote the context.
        said = str(error).partition("\n")[0][:200].encode("ascii", "backslashreplace").decode()
    log(logging.ERROR, tenure.row, tenure.progress, "the database refused a checkpoint. %s", said)
    return checkpoint(tenure, attempt.unusable(f"The database refused to store its outcome. {said}"))


def give_up_stuck(tenure: Tenure, attempt: Attempt) -> None:
    """Called on another thread, which holds `tenure.turn`.

    The timeout is stored now, but the lease is kept, so that nothing of the saga overlaps the attempt.
    """
    tenure.given_up, tenure.lease.pinned = attempt, True
    report = attempt.overran()
    settle_it = settling(tenure, report)

    def decide(move: Move) -> Action:
        action = settle_it(move)
        move.set_run_mode(RunMode.STUCK)
        return action

    tenure.commit(decide, report)


def resume_stuck(tenure: Tenure, attempt: Attempt, report: Report) -> Action | None:
    """An attempt that was given up has ended after all. It stays timed out, and the saga can go on."""
    assert tenure.blueprint is not None
    rules, then = tenure.blueprint.rules, attempt.progress

    def decide(move: Move) -> Action:
        move.set_run_mode(RunMode.NORMAL)
        if then.action.exposure == Exposure.IRREVERSIBLE and may_have_had_effect(report.outcome):
            # An operator may have ruled it out meanwhile.
            finish_late(move, then.index, rules.steps[then.step], succeeded=isinstance(report.outcome, Succeeded))
        return advance(move, rules)

    tenure.given_up, tenure.lease.pinned = None, False
    if tenure.progress is then:  # Its timeout could not be stored.
        return checkpoint(tenure, attempt.overran() if attempt.step and attempt.step.atomic else report)
    return tenure.commit(decide, Report(report.outcome, report.entry, recorded=False), then)
