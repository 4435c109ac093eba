import hmac
import time

from django.http import HttpRequest, HttpResponse, HttpResponseBadRequest, HttpResponseForbidden
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST
from pydantic import BaseModel, ValidationError

from sagaproject.providers import courier
from sagaproject.shop.sagas.delivery import Delivered, Delivery, PickedUp, VisitMissed
from sagas import Event, SagaError

EVENTS: dict[str, type[Event]] = {"picked up": PickedUp, "missed": VisitMissed, "delivered": Delivered}
_OLDEST_SIGNATURE = 300


class Notification(BaseModel):
    id: str
    tracking: str
    status: str


def _is_signed(request: HttpRequest) -> bool:
    timestamp, _, signature = request.headers.get("Courier-Signature", "").partition(",")
    if not hmac.compare_digest(signature.encode(), courier.signature(timestamp, request.body).encode()):
        return False
    return timestamp.isdecimal() and abs(time.time() - int(timestamp)) < _OLDEST_SIGNATURE


@csrf_exempt
@require_POST
def courier_webhook(request: HttpRequest) -> HttpResponse:
    if not _is_signed(request):
        return HttpResponseForbidden("The signature is wrong, or too old.")
    try:
        said = Notification.model_validate_json(request.body)
        if said.status in EVENTS:
            # Couriers repeat themselves, and `event_id` drops the repeats.
            Delivery.send(said.tracking, EVENTS[said.status](), event_id=said.id)
    except (ValidationError, SagaError) as error:
        return HttpResponseBadRequest(str(error), content_type="text/plain")
    return HttpResponse(status=204)
