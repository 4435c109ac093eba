"""The demo: a small shop whose orders, deliveries and renewals are sagas."""
