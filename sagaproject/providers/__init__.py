"""Stand-ins for a warehouse and a courier, and the client of a stand-in payment provider.

Nothing real is reserved, charged or sent. Each keeps its own ledger and behaves as a good provider does: a repeated
idempotency key has no second effect, and a key can be voided, so that a request that arrives after its undo is refused.
"""
