"""An order's saga in a customer's words. An exception's text is for operators, and never appears here."""

from django.db.models import Q

from sagaproject.shop.sagas.order import OrderContext
from sagas import SagaState
from sagas.models import HistoryEntry, SagaInstance

STATUSES = {
    "not_reached": "",
    "under_way": "Under way",
    "waiting": "Waiting",
    "done": "Done",
    "skipped": "Not needed",
    "failed": "Did not work",
    "undoing": "Being undone",
    "undone": "Undone",
    "undo_failed": "Not undone yet",
    "nothing_to_undo": "Nothing to undo",
}
_HEADINGS: dict[str, str] = {
    SagaState.COMPLETED: "Your order is confirmed",
    SagaState.COMPENSATING: "Your order is being cancelled",
    SagaState.COMPENSATED: "Your order is cancelled",
    SagaState.FAILED: "We are looking into your order",
    SagaState.RESOLVED: "Our staff have closed your order",
}


def heading(saga: SagaInstance[OrderContext]) -> str:
    return _HEADINGS.get(saga.state, "We are working on your order")


def explanation(saga: SagaInstance[OrderContext]) -> str:
    """Says why the order has stopped or turned back, and what that means for the customer."""
    match saga.state:
        case SagaState.COMPENSATING:
            return f"{_cause(saga)} If you have paid, you will get your money back."
        case SagaState.COMPENSATED:
            return f"{_cause(saga)} If you have paid, your money is on its way back."
        case SagaState.FAILED if saga.reason:
            return f"{_cause(saga)} We could not undo all of the order, so a person will finish that."
        case SagaState.FAILED:
            return f"{_cause(saga)} A person will put that right, and your order will go on."
        case SagaState.RESOLVED:
            return f"{_cause(saga)} We have settled the rest by hand. Please ask us if anything is missing."
        case _:
            return ""


def _cause(saga: SagaInstance[OrderContext]) -> str:
    if saga.reason == "cancelled":
        return "We cancelled it."
    in_tree = Q(saga=saga) | Q(saga__root=saga)
    attempts = HistoryEntry.objects.filter(in_tree, kind=HistoryEntry.Kind.ATTEMPT, direction="execute")
    last = attempts.exclude(error="").last()
    # The shop's steps word their refusals for customers. Only an exception leaves a traceback.
    if last is not None and last.outcome == HistoryEntry.Outcome.FAILED and not last.traceback:
        return last.error
    return "There was a technical fault on our side."
