"""What the providers tell the shop. The courier sends events, and the payment provider causes rechecks."""

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBadRequest, HttpResponseForbidden
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST
from pydantic import BaseModel, ValidationError

from sagaproject.shop.sagas.delivery import Delivered, Delivery, PickedUp, VisitMissed
from sagaproject.signatures import is_signed
from sagas import Event, SagaError, operations
from sagas.models import SagaInstance

EVENTS: dict[str, type[Event]] = {"picked up": PickedUp, "missed": VisitMissed, "delivered": Delivered}


class CourierNotification(BaseModel):
    id: str
    tracking: str
    status: str


class PaymentNotification(BaseModel):
    reference: str


@csrf_exempt
@require_POST
def courier_webhook(request: HttpRequest) -> HttpResponse:
    if not is_signed(request.body, settings.COURIER_WEBHOOK_SECRET, request.headers.get("Courier-Signature", "")):
        return HttpResponseForbidden("The signature is wrong, or too old.")
    try:
        said = CourierNotification.model_validate_json(request.body)
        if said.status in EVENTS:
            # Couriers repeat themselves, and `event_id` drops the repeats.
            Delivery.send(said.tracking, EVENTS[said.status](), event_id=said.id)
    except (ValidationError, SagaError) as error:
        return HttpResponseBadRequest(str(error), content_type="text/plain")
    return HttpResponse(status=204)


@csrf_exempt
@require_POST
def payments_webhook(request: HttpRequest) -> HttpResponse:
    if not is_signed(request.body, settings.PAYMENTS_WEBHOOK_SECRET, request.headers.get("Payments-Signature", "")):
        return HttpResponseForbidden("The signature is wrong, or too old.")
    try:
        said = PaymentNotification.model_validate_json(request.body)
    except ValidationError as error:
        return HttpResponseBadRequest(str(error), content_type="text/plain")
    # A worker asks the provider what has changed, so repeated and overtaken webhooks do no harm.
    for saga in SagaInstance.objects.search(said.reference):
        operations.recheck(saga)
    return HttpResponse(status=204)
