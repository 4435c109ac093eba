from typing import Any

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from sagaproject.providers.models import Charge, Fault, Reservation, Shipment


class FaultForm(forms.Form):
    faults = forms.MultipleChoiceField(choices=Fault.Kind.choices, required=False, widget=forms.CheckboxSelectMultiple)

    @classmethod
    def current(cls) -> "FaultForm":
        return cls(initial={"faults": list(Fault.objects.values_list("kind", flat=True))})


def ledger_for(reference: str) -> list[tuple[str, Any]]:
    """What each provider holds for one purchase."""
    ledgers: dict[str, Any] = {"Stock reservation": Reservation, "Card charge": Charge, "Shipment": Shipment}
    return [(label, entry) for label, model in ledgers.items() for entry in model.objects.filter(reference=reference)]


@require_POST
def set_faults(request: HttpRequest) -> HttpResponse:
    form = FaultForm(request.POST)
    if form.is_valid():
        Fault.set_only(*form.cleaned_data["faults"])
        messages.success(request, "The providers are set.")
    back = request.POST.get("next", "")
    return redirect(back if back.startswith("/") and url_has_allowed_host_and_scheme(back, None) else "/")
