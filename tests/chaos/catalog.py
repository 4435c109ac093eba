"""Every type of saga that a run starts, with how common it is and what a completed one has done."""

from sagas import operations
from tests.chaos.barriers import Transfer
from tests.chaos.branches import Ballot, Seating
from tests.chaos.payments import Checkout, Plan, Withdrawal
from tests.chaos.sequences import Batch, ContinuingBatch, Payout, Release, Shipment, effects_of_children
from tests.chaos.slow import Audit, Booking, Reading
from tests.chaos.trees import Basket, LenientBasket
from tests.chaos.workload import Deadly, Errand, Hanging, Order, Parcel, Report

#: An order or a parcel costs several times what the others do, and a booking keeps a worker for over a second.
MIX = {Errand: 78, Report: 4, Order: 9, Parcel: 3, Transfer: 4, Payout: 1.6, Booking: 0.4}
#: Providers hide a repeated call, so it takes atomic steps to show that a stale worker went on.
UNFENCED_MIX = {Order: 70, Transfer: 30}
#: In a hundred trees.
TREES = {Basket: 24, LenientBasket: 24, Ballot: 10, Seating: 10, Batch: 12, ContinuingBatch: 4, Shipment: 8, Release: 8}
#: Beside each hundred of the others. Only an engine that has questions gets these.
PAYING = {Checkout: 3, Withdrawal: 1.5, Plan: 1.5} if hasattr(operations, "recheck") else {}

#: The effects of a completed saga. Those of a basket depend on its lines.
EFFECTS = {
    Order.name: ["Reserve", "Book", "Charge", "Approval", "Ship"],
    Parcel.name: ["Scan", "Scan", "Deliver"],
    Errand.name: ["Reserve", "Notify"],
    Report.name: ["Export", "Notify"],
    Transfer.name: ["Debit", "Book", "Credit"],
    Payout.name: ["Hold", "Dispatch", "Confirm"],
    Booking.name: ["Reserve", "Amend", "Ship"],
    Audit.name: ["Count"],
    Reading.name: ["Measure"],
    Hanging.name: [],
    Deadly.name: [],
    Ballot.name: ["First", "Second", "Third"],
    Seating.name: ["AddSeat", "AddMeal", "Notify", "Close"],
    Release.name: ["Open", "Hold", "Dispatch", "Book", "Notify", "Confirm"],
    Batch.name: ["Open", *effects_of_children(Batch), "Confirm"],
    ContinuingBatch.name: ["Open", *effects_of_children(ContinuingBatch), "Confirm"],
    Shipment.name: ["Open", *effects_of_children(Shipment), "Close"],
}


def mix_of(options):
    """The weight of each type among the sagas that the run starts."""
    plain = UNFENCED_MIX if options.unfenced else MIX
    mix = {saga_type: share * (100 - options.trees) for saga_type, share in plain.items()}
    mix |= {saga_type: share * options.trees for saga_type, share in TREES.items()}
    if not options.unfenced:
        mix |= {saga_type: share * 100 for saga_type, share in PAYING.items()}
    if not options.only:
        return mix
    by_name = {saga_type.name.removeprefix("chaos."): saga_type for saga_type in mix}
    if unknown := set(options.only) - set(by_name):
        raise SystemExit(f"--only does not know {', '.join(sorted(unknown))}. Choose from {', '.join(by_name)}.")
    return {by_name[name]: 1 for name in options.only}
