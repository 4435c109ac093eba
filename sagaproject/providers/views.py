"""The panel beside each page of the shop, which makes the providers misbehave, and shows their ledgers."""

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
    # Unticked boxes send nothing, so this tells "none of them" from a request that had no panel.
    has_faults = forms.BooleanField(initial=True, widget=forms.HiddenInput)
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
        charges = [", then ".join(charge.states) for charge in Payments().charges(reference)]
    except httpx.HTTPError:
        charges = ["unknown: the payment provider does not answer"]
    ledgers = {
        "Stock reservation": [
            f"{entry.state} ({', '.join(entry.items) or 'nothing'})"
            for entry in Reservation.objects.filter(reference=reference).order_by("pk")
        ],
        "Card charge": charges,
        "Shipment": [
            f"{entry.state} ({entry.address or 'nothing'})"
            for entry in Shipment.objects.filter(reference=reference).order_by("pk")
        ],
    }
    return [(label, state) for label, states in ledgers.items() for state in states]


def apply_faults(request: HttpRequest) -> bool:
    """Sets the providers as the posted panel shows them. Returns False if there is none, or they cannot be set."""
    if not (form := FaultForm(request.POST)).is_valid():
        return False
    try:
        switches.set_only(*form.cleaned_data["faults"])
    except httpx.HTTPError as error:
        messages.error(request, f"The providers are not set. {error}")
        return False
    return True


@require_POST
def set_faults(request: HttpRequest) -> HttpResponse:
    if apply_faults(request):
        messages.success(request, "The providers are set.")
    back = request.POST.get("next", "")
    return redirect(back if back.startswith("/") and url_has_allowed_host_and_scheme(back, None) else "/")
