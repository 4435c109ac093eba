"""The shop's pages."""

from uuid import UUID, uuid4

from django.contrib.auth.decorators import permission_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils.html import format_html
from django.views.decorators.http import require_POST

from sagaproject.providers.courier import notification
from sagaproject.providers.views import FaultForm, apply_faults, ledger_for
from sagaproject.shop import wording
from sagaproject.shop.forms import OrderForm
from sagaproject.shop.models import Order, StoredAlert
from sagaproject.shop.placing import place
from sagaproject.shop.sagas import Delivery, OrderSaga
from sagaproject.shop.sagas.order import APPROVAL_LIMIT, OrderDecided
from sagaproject.shop.webhooks import EVENTS
from sagas import SagaState
from sagas.errors import KeyReused


def place_order(request: HttpRequest) -> HttpResponse:
    form = OrderForm(request.POST or None)
    # The providers' panel is part of this form, so that a switch that was ticked counts for this order.
    apply_faults(request)
    if form.is_valid():
        try:
            return redirect("follow_order", place(form.cleaned_data["reference"], form.context()).key)
        except KeyReused as error:
            # The customer has gone back and changed a form that was sent already. It gets a new reference.
            form = OrderForm({**request.POST.dict(), "reference": uuid4()})
            problem = (
                'This form has already placed <a href="{}">an order</a> with other contents, and that one is not '
                "changed. To place this one as well, press the button again."
            )
            form.add_error(None, format_html(problem, reverse("follow_order", args=[error.saga.key])))
    return render(
        request, "shop/place_order.html", {"form": form, "faults": FaultForm.current(), "limit": APPROVAL_LIMIT}
    )


def follow_order(request: HttpRequest, reference: UUID) -> HttpResponse:
    if (saga := OrderSaga.find(reference)) is None:
        raise Http404
    order = Order.objects.filter(reference=reference).first()
    delivery = Delivery.find(order.tracking) if order and order.tracking else None
    under_way = delivery is not None and delivery.state != SagaState.COMPLETED
    progress = saga.progress()
    context = {
        "saga": saga,
        "heading": wording.heading(saga),
        "explanation": wording.explanation(saga),
        "order": order,
        "is_awaiting_approval": saga.state == SagaState.WAITING and saga.current_step == "AwaitApproval",
        "is_next_in_line": progress["steps"][0]["status"] == "waiting"
        and any(line.scarce for line in saga.context.lines),
        "progress": progress,
        "steps": [(step["label"], step["status"], wording.STATUSES[step["status"]]) for step in progress["steps"]],
        "delivery": delivery,
        "courier_calls": {status: notification(delivery.key, status) for status in EVENTS}
        if delivery and under_way
        else {},
        "ledger": ledger_for(saga.key),
        "faults": FaultForm.current(),
    }
    return render(request, "shop/follow_order.html", context)


@require_POST
@permission_required("shop.approve_order")
def decide_order(request: HttpRequest, reference: UUID) -> HttpResponse:
    if (saga := OrderSaga.find(reference)) is None:
        raise Http404
    decision = OrderDecided(approved="approve" in request.POST, by=request.user.get_username())
    # One decision for each saga, however often the buttons are pressed.
    OrderSaga.send(saga.key, decision, event_id=f"decision-{saga.id}")
    return redirect("follow_order", reference)


@permission_required("sagas.view_sagainstance")
def list_alerts(request: HttpRequest) -> HttpResponse:
    return render(
        request, "shop/alerts.html", {"alerts": StoredAlert.objects.all()[:50], "faults": FaultForm.current()}
    )
