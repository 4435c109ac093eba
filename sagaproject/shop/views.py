from uuid import UUID

from django.contrib.auth.decorators import permission_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from sagaproject.providers.courier import notification
from sagaproject.providers.views import FaultForm, ledger_for
from sagaproject.shop.forms import OrderForm
from sagaproject.shop.models import Order
from sagaproject.shop.placing import place
from sagaproject.shop.sagas import Delivery, OrderSaga
from sagaproject.shop.sagas.order import APPROVAL_LIMIT, OrderDecided
from sagaproject.shop.webhooks import EVENTS
from sagas import SagaState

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


def place_order(request: HttpRequest) -> HttpResponse:
    form = OrderForm(request.POST or None)
    if form.is_valid():
        saga = place(form.cleaned_data["reference"], form.context())
        return redirect("follow_order", saga.key)
    return render(
        request, "shop/place_order.html", {"form": form, "faults": FaultForm.current(), "limit": APPROVAL_LIMIT}
    )


def follow_order(request: HttpRequest, reference: UUID) -> HttpResponse:
    if (saga := OrderSaga.find(reference)) is None:
        raise Http404
    order = Order.objects.filter(reference=reference).first()
    delivery = Delivery.find(order.tracking) if order and order.tracking else None
    if order and delivery:
        order.refresh_from_db()  # After its delivery, or the page could stop refreshing on an old status.
    under_way = delivery is not None and delivery.state != SagaState.COMPLETED
    progress = saga.progress()
    context = {
        "saga": saga,
        "order": order,
        "progress": progress,
        "steps": [(step["label"], step["status"], STATUSES[step["status"]]) for step in progress["steps"]],
        "delivery": delivery,
        "courier_calls": {status: notification(delivery.key, status) for status in EVENTS}
        if delivery and under_way
        else {},
        "live": under_way or saga.state not in (SagaState.COMPLETED, SagaState.COMPENSATED, SagaState.RESOLVED),
        "ledger": ledger_for(saga.key),
        "faults": FaultForm.current(),
    }
    return render(request, "shop/follow_order.html", context)


@require_POST
@permission_required("shop.change_order")
def decide_order(request: HttpRequest, reference: UUID) -> HttpResponse:
    if (saga := OrderSaga.find(reference)) is None:
        raise Http404
    decision = OrderDecided(approved="approve" in request.POST, by=request.user.get_username())
    # One decision for each saga, however often the buttons are pressed.
    OrderSaga.send(saga.key, decision, event_id=f"decision-{saga.id}")
    return redirect("follow_order", reference)
