from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "tests.keys"]
if "sqlite" in DATABASES["default"]["ENGINE"]:
    DATABASES["default"]["TEST"] = {"NAME": ":memory:"}
else:
    # The run that starts this one is using the usual test database.
    DATABASES["default"].setdefault("TEST", {})["NAME"] = "test_keys"
