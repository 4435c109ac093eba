"""The steps that call the providers, for any saga whose context is a `Purchase`.

Each `execute` passes its idempotency key, so that a repeat has no second effect. Each `compensate` finds
the effect by `execute_key`, not by an id in the context: after a step in doubt, no id was ever stored.

Under the demo's `DEFAULTS`, a step that raises may have had its effect, and is undone. So a definite refusal
is returned as a `Result.failure`, and every other error is left to rise.
"""

from decimal import Decimal

from pydantic import BaseModel, Field

from sagaproject.providers.courier import BadAddress, Courier, CourierUnavailable
from sagaproject.providers.payments import CardDeclined, Payments
from sagaproject.providers.warehouse import OutOfStock, Warehouse
from sagas import Gate, Result, Retry, SagaContext, Step

# It trips before a charge has used up its attempts, so an outage turns no order back.
payment_gate = Gate("payments", concurrency=20, trip_after=2, probe_every=3)


class Line(BaseModel):
    sku: str
    quantity: int = Field(gt=0)
    price: Decimal = Field(ge=0)
    digital: bool = False
    scarce: bool = False


class Purchase(SagaContext):
    lines: list[Line] = Field(min_length=1)
    address: str = ""
    payment_id: str | None = None
    tracking: str | None = None

    @property
    def amount(self) -> Decimal:
        return sum((line.price * line.quantity for line in self.lines), Decimal(0))

    @property
    def physical_items(self) -> dict[str, int]:
        items: dict[str, int] = {}
        for line in self.lines:
            if not line.digital:
                items[line.sku] = items.get(line.sku, 0) + line.quantity
        return items


class ReserveStock(Step[Purchase]):
    def __init__(self, warehouse: Warehouse) -> None:
        self.warehouse = warehouse

    def execute(self, ctx: Purchase) -> Result | None:
        try:
            self.warehouse.reserve(ctx.physical_items, reference=ctx.saga.key, key=ctx.saga.idempotency_key)
        except OutOfStock as refusal:
            return Result.failure(str(refusal))
        return None

    def compensate(self, ctx: Purchase) -> None:
        self.warehouse.release(reference=ctx.saga.key, reservation_key=ctx.saga.execute_key)


class ChargePayment(Step[Purchase]):
    timeout = 30
    gate = payment_gate
    # This provider's answers never lag. A real one needs the default, which is a minute.
    settle_time = 1

    def __init__(self, payments: Payments) -> None:
        self.payments = payments

    def execute(self, ctx: Purchase) -> Result | None:
        try:
            charge = self.payments.charge(ctx.amount, reference=ctx.saga.key, key=ctx.saga.idempotency_key)
        except CardDeclined as refusal:
            return Result.failure(str(refusal))
        ctx.payment_id = charge.id
        # The provider's webhook ends this pause. The poll is only for a webhook that gets lost.
        return Result.pending(delay=120) if charge.state == "pending" else None

    def verify_execute(self, ctx: Purchase) -> bool | None:
        if (charge := self.payments.find(ctx.saga.execute_key)) is None:
            return False
        ctx.payment_id = charge.id
        return None if charge.state == "pending" else charge.state == "charged"

    def compensate(self, ctx: Purchase) -> None:
        # If no charge has this key, the provider voids it: a charge that is still on its way is refused.
        self.payments.refund(reference=ctx.saga.key, charge_key=ctx.saga.execute_key, key=ctx.saga.idempotency_key)

    def verify_compensate(self, ctx: Purchase) -> bool:
        # After a bounce this says False, and the engine runs the undo again with a new key.
        charge = self.payments.find(ctx.saga.execute_key)
        return charge is None or charge.state in ("declined", "refunded", "disputed", "voided")


class BookCourier(Step[Purchase]):
    # Short, to keep the demo brisk.
    retry = Retry(attempts=2, delay=0.5)
    timeout = 30

    def __init__(self, courier: Courier) -> None:
        self.courier = courier

    def applies(self, ctx: Purchase) -> bool:
        return bool(ctx.physical_items)

    def execute(self, ctx: Purchase) -> Result | None:
        try:
            ctx.tracking = self.courier.book(ctx.address, reference=ctx.saga.key, key=ctx.saga.idempotency_key)
        except CourierUnavailable as refusal:
            return Result.failure(str(refusal), retry=True)
        except BadAddress as refusal:
            # A typing mistake is no reason to refund the order. An operator corrects it, and the saga goes on.
            return Result.needs_operator(str(refusal), fields=["address"])
        return None

    def compensate(self, ctx: Purchase) -> None:
        self.courier.cancel(reference=ctx.saga.key, booking_key=ctx.saga.execute_key)
