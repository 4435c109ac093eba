import uuid
from typing import Any

from django import forms

from sagaproject.shop.models import Product
from sagaproject.shop.sagas.order import OrderContext
from sagaproject.shop.sagas.purchase import Line


class OrderForm(forms.Form):
    # Made when the form is shown, and used as the saga's key: a double click places one order.
    reference = forms.UUIDField(initial=uuid.uuid4, widget=forms.HiddenInput)
    address = forms.CharField(max_length=200, required=False, initial="1 Example Street")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.products = list(Product.objects.all())
        for product in self.products:
            self.fields[product.sku] = forms.IntegerField(
                label=f"{product.name}, €{product.price}",
                min_value=0,
                max_value=9999,
                initial=int(product.sku == "beans"),
                required=False,
            )
        self.fields["address"] = self.fields.pop("address")

    def lines(self) -> list[Line]:
        return [
            Line(
                sku=product.sku, quantity=quantity, price=product.price, digital=product.digital, scarce=product.scarce
            )
            for product in self.products
            if (quantity := self.cleaned_data.get(product.sku))
        ]

    def clean(self) -> None:
        if not self.errors and not self.lines():
            raise forms.ValidationError("Choose at least one item.")
        if not self.cleaned_data.get("address") and not all(line.digital for line in self.lines()):
            self.add_error("address", "A parcel needs an address.")

    def context(self) -> OrderContext:
        return OrderContext(lines=self.lines(), address=self.cleaned_data["address"])
