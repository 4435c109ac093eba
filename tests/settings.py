"""The demo's settings, plus the test app. Worker processes get the test's servers from the environment."""

import atexit
import json
import os
import shutil
import sys
import tempfile

if hidden := os.environ.get("LAB_HIDE"):
    sys.modules[hidden] = None  # Without psycopg 3, Django uses psycopg2.
if "DEMO_DIR" not in os.environ or os.environ.get("PYTEST_XDIST_WORKER") != os.environ.get("LAB_OWNER"):
    os.environ["DEMO_DIR"] = tempfile.mkdtemp(prefix="sagas-tests-")
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["LAB_OWNER"] = os.environ["PYTEST_XDIST_WORKER"]
    atexit.register(shutil.rmtree, os.environ["DEMO_DIR"], ignore_errors=True)

from sagaproject.settings import *  # noqa: F403
from sagaproject.settings import DATA_DIR, DATABASES, INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "tests.lab"]
ROOT_URLCONF = "tests.urls"
DEBUG = False
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]

if "sqlite" in DATABASES["default"]["ENGINE"]:
    # A file, so that workers can open it too.
    DATABASES["default"]["TEST"] = {"NAME": str(DATA_DIR / "test.sqlite3")}
    if "LAB_DURABLE" not in os.environ:
        DATABASES["default"]["OPTIONS"]["init_command"] += "PRAGMA synchronous=OFF;"
if os.environ.get("LAB_POOLER") == "pgbouncer":
    DATABASES["default"]["DISABLE_SERVER_SIDE_CURSORS"] = True
if os.environ.get("LAB_POOLER") == "pool":
    DATABASES["default"].setdefault("OPTIONS", {})["pool"] = {"min_size": 1, "max_size": 24}
if "LAB_DATABASE" in os.environ:
    DATABASES["default"]["NAME"] = os.environ["LAB_DATABASE"]

# Never REDIS_URL: the tests empty and stop the Redis that they use. With no server, it is a missing socket.
_redis = os.environ.get("LAB_REDIS_URL", f"unix://{DATA_DIR}/no-redis")
RQ_QUEUES = {"default": {"URL": _redis}, "other": {"URL": _redis}}
SAGAS = json.loads(os.environ.get("LAB_SAGAS", "{}"))
if "LAB_DEFAULTS" in os.environ:
    SAGAS = {"DEFAULTS": os.environ["LAB_DEFAULTS"], **SAGAS}
