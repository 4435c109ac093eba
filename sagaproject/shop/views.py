from uuid import UUID

from django.contrib.auth.decorators import permission_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from sagaproject.providers.courier import notification
from sagaproject.providers.views import FaultForm, ledger_for
from sagaproject.shop.forms import OrderForm
from sagaproject.shop.models import Order
from sagaproject.shop.sagas import Delivery, OrderSaga
from sagaproject.shop.sagas.order import APPROVAL_LIMIT, OrderDecided
from sagaproject.shop.webhooks import EVENTS
from sagas import SagaState
from sagas.models import HistoryEntry, SagaInstance


def place_order(request: HttpRequest) -> HttpResponse:
    form = OrderForm(request.POST or None)
    if form.is_valid():
        saga = OrderSaga.start(form.context(), key=form.cleaned_data["reference"])
        return redirect("follow_order", saga.key)
    return render(
        request, "shop/place_order.html", {"form": form, "faults": FaultForm.current(), "limit": APPROVAL_LIMIT}
    )


def follow_order(request: HttpRequest, reference: UUID) -> HttpResponse:
    if (saga := OrderSaga.find(reference)) is None:
        raise Http404
    order = Order.objects.filter(reference=reference).first()
    delivery = Delivery.find(order.tracking) if order and order.tracking else None
    under_way = delivery is not None and delivery.state != SagaState.COMPLETED
    # The lines are children of a branch, which is a child of the order.
    branches = list(saga.children.all())
    tree = [saga, *branches, *SagaInstance.objects.filter(parent__in=branches)]
    context = {
        "saga": saga,
        "order": order,
        "attempts": HistoryEntry.objects.filter(saga__in=tree, kind="attempt").exclude(direction="").order_by("pk"),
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
