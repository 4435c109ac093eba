from datetime import timedelta
from typing import Any

from django.core.management.base import BaseCommand
from django.utils import timezone

from sagaproject.shop.models import Subscription
from sagaproject.shop.sagas.purchase import Line
from sagaproject.shop.sagas.renewal import RenewalContext, RenewalSaga

PERIOD = timedelta(days=30)


def context_for(subscription: Subscription) -> RenewalContext:
    product = subscription.product
    return RenewalContext(
        lines=[Line(sku=product.sku, quantity=1, price=product.price, digital=product.digital)],
        address=subscription.address,
        subscription_id=subscription.pk,
        paid_until=subscription.paid_until,
        renew_until=subscription.paid_until + PERIOD,
    )


class Command(BaseCommand):
    help = "Start a renewal for each subscription that has run out. Running it twice renews nothing twice."

    def handle(self, *args: Any, **options: Any) -> None:
        for subscription in Subscription.objects.filter(paid_until__lt=timezone.localdate()).select_related("product"):
            # One key for each subscription and period.
            key = f"subscription-{subscription.pk}-{subscription.paid_until}"
            saga = RenewalSaga.start(context_for(subscription), key=key)
            self.stdout.write(f"{saga.key}: {saga.state}")
