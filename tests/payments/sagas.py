"""Registers a guide's sagas in a worker."""

import json
import os

from tests.payments.guides import load

load(**json.loads(os.environ["LAB_GUIDE"]))
