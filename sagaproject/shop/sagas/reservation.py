"""One line of an order, reserved by a child saga: if the third line is out of stock, the first two are released."""

from collections.abc import Iterator

from sagaproject.providers.warehouse import OutOfStock, Warehouse
from sagaproject.shop.sagas.purchase import Purchase
from sagas import ForEach, Result, Retry, Saga, SagaContext, Step


class LineContext(SagaContext):
    # A child has a key of its own, so it is told its order's.
    reference: str
    sku: str
    quantity: int


class ReserveLine(Step[LineContext]):
    def __init__(self, warehouse: Warehouse) -> None:
        self.warehouse = warehouse

    def execute(self, ctx: LineContext) -> Result | None:
        try:
            self.warehouse.reserve({ctx.sku: ctx.quantity}, reference=ctx.reference, key=ctx.saga.idempotency_key)
        except OutOfStock as refusal:
            return Result.failure(str(refusal))
        return None

    def compensate(self, ctx: LineContext) -> None:
        self.warehouse.release(reference=ctx.reference, reservation_key=ctx.saga.execute_key)


class LineSaga(Saga[LineContext]):
    name = "shop.line"
    # Short, to keep the demo brisk. A real shop would keep the default, which tries for about an hour.
    compensation_retry = Retry(attempts=3, delay=0.5)
    steps = [ReserveLine(Warehouse())]


class ReserveLines(ForEach[Purchase, LineContext]):
    saga = LineSaga

    def contexts_for(self, ctx: Purchase) -> Iterator[LineContext]:
        for sku, quantity in ctx.physical_items.items():
            yield LineContext(reference=ctx.saga.key, sku=sku, quantity=quantity)
