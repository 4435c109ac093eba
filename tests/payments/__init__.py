"""The guides on payments and checkouts, run with the official Stripe client against localstripe on loopback."""
