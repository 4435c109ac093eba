"""The tests' settings, with what a case changes in them."""

import json
import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES

_changes = json.loads(os.environ.get("LAB_SETTINGS", "{}"))
DATABASES["default"].update(_changes.pop("database", {}))
globals().update(_changes)
