"""A parcel's journey, driven by the courier's webhook. Its key is the tracking number."""

from datetime import timedelta
from enum import StrEnum

from sagaproject.shop.models import Order
from sagas import Event, SagaContext, SagaState, StateMachine, Step, Transition, WaitFor

MOST_VISITS = 3


class Phase(StrEnum):
    BOOKED = "booked"
    IN_TRANSIT = "in transit"
    DELIVERED = "delivered"


class DeliveryContext(SagaContext):
    order: str
    missed_visits: int = 0


class ParcelBooked(Event):
    order: str


class PickedUp(Event):
    pass


class VisitMissed(Event):
    pass


class Delivered(Event):
    pass


class SetOrderStatus(Step[DeliveryContext]):
    atomic = True
    # The status records where the parcel has been, which no undo can change.
    compensate = None

    def __init__(self, status: Order.Status, *, name: str) -> None:
        super().__init__(name=name)
        self.status = status

    def execute(self, ctx: DeliveryContext) -> None:
        Order.objects.filter(reference=ctx.order).update(status=self.status)


class CountMissedVisit(WaitFor[DeliveryContext, VisitMissed]):
    def receive(self, ctx: DeliveryContext, event: VisitMissed) -> None:
        ctx.missed_visits += 1


def has_visits_left(ctx: DeliveryContext, event: VisitMissed) -> bool:
    return ctx.missed_visits + 1 < MOST_VISITS


class Delivery(StateMachine[DeliveryContext]):
    name = "shop.delivery"
    phases = Phase
    initial = Phase.BOOKED
    final = Phase.DELIVERED
    # An order starts its own delivery. This event starts one for a parcel that was booked in some other way.
    starts_on = ParcelBooked
    # Webhooks can overtake each other, so these wait for the pick-up that they imply.
    deferred = [VisitMissed, Delivered]
    transitions = [
        Transition(
            Phase.BOOKED,
            on=PickedUp,
            to=Phase.IN_TRANSIT,
            step=SetOrderStatus(Order.Status.IN_TRANSIT, name="MarkInTransit"),
        ),
        Transition(
            Phase.IN_TRANSIT,
            on=Delivered,
            to=Phase.DELIVERED,
            step=SetOrderStatus(Order.Status.DELIVERED, name="MarkDelivered"),
        ),
        Transition(
            Phase.IN_TRANSIT, on=VisitMissed, guard=has_visits_left, to=Phase.IN_TRANSIT, step=CountMissedVisit()
        ),
        # An undeliverable or a silent parcel is for a person to chase.
        Transition(Phase.IN_TRANSIT, on=VisitMissed, to=SagaState.FAILED, step=CountMissedVisit(name="CountLastVisit")),
        Transition([Phase.BOOKED, Phase.IN_TRANSIT], after=timedelta(days=7), to=SagaState.FAILED),
    ]

    def context_from(self, event: ParcelBooked) -> DeliveryContext:
        return DeliveryContext(order=event.order)
