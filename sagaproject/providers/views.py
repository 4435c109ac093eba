from contextlib import suppress

import httpx
from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from sagaproject.providers import switches
from sagaproject.providers.models import Reservation, Shipment
from sagaproject.providers.payments import Payments


class FaultForm(forms.Form):
    faults = forms.MultipleChoiceField(
        choices=list(switches.LABELS.items()), required=False, widget=forms.CheckboxSelectMultiple
    )

    @classmethod
    def current(cls) -> "FaultForm":
        with suppress(httpx.HTTPError):
            return cls(initial={"faults": switches.current()})
        return cls()


def ledger_for(reference: str) -> list[tuple[str, str]]:
    """What each provider holds for one purchase."""
    try:
        charges = [charge["state"] for charge in Payments().charges(reference)]
    except httpx.HTTPError:
        charges = ["unknown: the payment provider does not answer"]
    ledgers = {
        "Stock reservation": [entry.state for entry in Reservation.objects.filter(reference=reference)],
        "Card charge": charges,
        "Shipment": [entry.state for entry in Shipment.objects.filter(reference=reference)],
    }
    return [(label, state) for label, states in ledgers.items() for state in states]


@require_POST
def set_faults(request: HttpRequest) -> HttpResponse:
    form = FaultForm(request.POST)
    if form.is_valid():
        try:
            switches.set_only(*form.cleaned_data["faults"])
            messages.success(request, "The providers are set.")
        except httpx.HTTPError as error:
            messages.error(request, f"The providers are not set. {error}")
    back = request.POST.get("next", "")
    return redirect(back if back.startswith("/") and url_has_allowed_host_and_scheme(back, None) else "/")
