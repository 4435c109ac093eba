"""One more period of a subscription: an invoice, a parcel and a later end date."""

from datetime import date

from sagaproject.providers.courier import Courier
from sagaproject.providers.payments import Payments
from sagaproject.providers.warehouse import Warehouse
from sagaproject.shop.models import Invoice, Subscription
from sagaproject.shop.sagas.purchase import BookCourier, ChargePayment, Purchase, ReserveStock
from sagas import Saga, Step


class RenewalContext(Purchase):
    subscription_id: int
    paid_until: date
    renew_until: date
    invoice_id: int = 0


class OpenInvoice(Step[RenewalContext]):
    atomic = True

    def execute(self, ctx: RenewalContext) -> None:
        ctx.invoice_id = Invoice.objects.create(subscription_id=ctx.subscription_id, amount=ctx.amount).pk

    def compensate(self, ctx: RenewalContext) -> None:
        # An atomic step is never in doubt, so its undo can rely on what it stored.
        Invoice.objects.filter(pk=ctx.invoice_id).update(status=Invoice.Status.VOID)


class ExtendSubscription(Step[RenewalContext]):
    atomic = True

    def execute(self, ctx: RenewalContext) -> None:
        Invoice.objects.filter(pk=ctx.invoice_id).update(status=Invoice.Status.PAID)
        Subscription.objects.filter(pk=ctx.subscription_id).update(paid_until=ctx.renew_until)

    def compensate(self, ctx: RenewalContext) -> None:
        # The last step needs an undo too: a cancel can arrive while it runs.
        Subscription.objects.filter(pk=ctx.subscription_id).update(paid_until=ctx.paid_until)


class RenewalSaga(Saga[RenewalContext]):
    name = "shop.renewal"
    steps = [
        OpenInvoice(),
        ReserveStock(Warehouse()),
        ChargePayment(Payments()),
        BookCourier(Courier()),
        ExtendSubscription(),
    ]
