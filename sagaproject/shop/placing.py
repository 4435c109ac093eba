from uuid import UUID

from django.db import transaction

from sagaproject.shop.models import Order
from sagaproject.shop.sagas.order import OrderContext, OrderSaga
from sagas.models import SagaInstance


@transaction.atomic
def place(reference: UUID, context: OrderContext) -> SagaInstance[OrderContext]:
    """The order and its saga are stored together or not at all. A repeat finds both."""
    order, _ = Order.objects.get_or_create(reference=str(reference), defaults={"amount": context.amount})
    return OrderSaga.start(context, key=reference, about=order)
