"""A stand-in payment provider: an HTTP service on loopback, with a ledger of its own. It knows nothing of Django.

POST /charges              {amount, reference}      402 if the card is declined, 409 if the key is spent
POST /refunds              {charge_key, reference}  Refunds in full, once. An unknown key is voided
GET  /charges/KEY                                   The charge that was made with this key, or null
GET  /charges?reference=
GET  /switches, PUT /switches                       The ways in which it misbehaves

A POST needs an `Idempotency-Key` header. When a charge changes by itself, as when its refund bounces, the provider
posts {reference} to the shop's webhook, with a signature.
"""
