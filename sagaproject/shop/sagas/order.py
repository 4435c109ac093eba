"""An order, from the form to the courier's booking."""

from datetime import timedelta
from decimal import Decimal

from sagaproject.providers.courier import Courier
from sagaproject.providers.payments import Payments
from sagaproject.providers.warehouse import Warehouse
from sagaproject.shop.models import Order
from sagaproject.shop.sagas.delivery import Delivery, DeliveryContext
from sagaproject.shop.sagas.purchase import BookCourier, ChargePayment, Purchase, ReserveStock
from sagaproject.shop.sagas.reservation import ReserveLines
from sagas import Event, Parallel, Result, Retry, Saga, Step, WaitFor

APPROVAL_LIMIT = Decimal(500)


class OrderContext(Purchase):
    approved_by: str | None = None
    delivery_days: int | None = None


class OrderDecided(Event):
    approved: bool
    #: The shop's own page fills this in. In the admin, the operator's name is used instead.
    by: str = ""


class CreateOrder(Step[OrderContext]):
    label = "Accept the order"
    # It writes only to our own database, so it can commit with its checkpoint: exactly once.
    atomic = True

    def execute(self, ctx: OrderContext) -> None:
        # The shop has stored the order, but `sagas start` has not. A restarted saga finds it cancelled.
        placed = {"amount": ctx.amount, "status": Order.Status.PLACED}
        Order.objects.update_or_create(reference=ctx.saga.key, defaults=placed)

    def compensate(self, ctx: OrderContext) -> None:
        Order.objects.filter(reference=ctx.saga.key).update(status=Order.Status.CANCELLED)


class EstimateDelivery(Step[OrderContext]):
    """It only asks, so it has no undo."""

    compensate = None

    def __init__(self, courier: Courier) -> None:
        self.courier = courier

    def applies(self, ctx: OrderContext) -> bool:
        return bool(ctx.physical_items)

    def execute(self, ctx: OrderContext) -> None:
        ctx.delivery_days = self.courier.days_for(sum(ctx.physical_items.values()))


class AwaitApproval(WaitFor[OrderContext, OrderDecided]):
    wait_timeout = timedelta(days=2)
    operator_permission = "shop.approve_order"

    def applies(self, ctx: OrderContext) -> bool:
        return ctx.amount >= APPROVAL_LIMIT

    def receive(self, ctx: OrderContext, event: OrderDecided) -> Result | None:
        if not event.approved:
            return Result.failure("We could not approve the order.")
        ctx.approved_by = ctx.saga.sent_by or event.by
        return None

    def expire(self, ctx: OrderContext) -> Result:
        return Result.failure("We could not approve the order in time.")


class ConfirmOrder(Step[OrderContext]):
    atomic = True
    # Another saga acts on the order that it confirms, so there is no way back from here.
    irreversible = True

    def execute(self, ctx: OrderContext) -> None:
        order = Order.objects.get(reference=ctx.saga.key)
        order.status, order.tracking = Order.Status.CONFIRMED, ctx.tracking or ""
        order.save(update_fields=["status", "tracking"])
        if ctx.tracking:
            # In this step's transaction: a confirmed order always has its delivery, and has one only.
            Delivery.start(DeliveryContext(order=order.reference), key=ctx.tracking, about=order)


class OrderSaga(Saga[OrderContext]):
    name = "shop.order"
    search_fields = ["payment_id", "tracking"]
    # Short, to keep the demo brisk. A real shop would keep the default, which tries for about an hour.
    compensation_retry = Retry(attempts=3, delay=0.5)
    steps = [
        CreateOrder(),
        Parallel(ReserveLines(), EstimateDelivery(Courier()), name="Prepare", label="Set your items aside"),
        AwaitApproval(),
        ChargePayment(Payments()),
        BookCourier(Courier()),
        ConfirmOrder(),
    ]
    # For stored orders whose plan names it.
    retired_steps = [ReserveStock(Warehouse())]

    def locks(self, ctx: OrderContext) -> list[str]:
        # An order that holds the last item may yet be rejected. So the next order waits for it, and is not refused.
        return [f"product:{line.sku}" for line in ctx.lines if line.scarce]

    def on_compensated(self, ctx: OrderContext) -> None:
        # A saga that is cancelled before its first step runs no undo, but the shop has stored its order already.
        Order.objects.filter(reference=ctx.saga.key, status=Order.Status.PLACED).update(status=Order.Status.CANCELLED)
