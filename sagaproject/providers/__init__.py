"""Stand-ins for a warehouse, a payment provider and a courier. Nothing real is reserved, charged or sent.

Each keeps its own ledger and behaves as a good provider does: a repeated idempotency key has no second
effect, and a key can be voided, so that a request that arrives after its undo is refused.
"""
