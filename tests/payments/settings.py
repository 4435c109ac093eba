"""Workers with these settings load tests/payments/sagas.py, and so run a guide's sagas."""

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "tests.payments"]
STRIPE_SECRET_KEY = "sk_test_dummy"
