"""As little as a worker needs. A run starts a process for every third fault, and loading it is much of the cost."""

import os
from importlib.util import find_spec

from tests.settings import *  # noqa: F403

INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django_rq", "sagas", "tests.chaos"]
MIDDLEWARE = TEMPLATES = []
ROOT_URLCONF = None
USE_I18N = False
LOGGING = {"version": 1, "disable_existing_loggers": False, "loggers": {"sagas": {"level": os.environ["CHAOS_LOG"]}}}

if not find_spec("sagas").origin.startswith(os.environ.get("CHAOS_ENGINE", "")):
    raise RuntimeError("This process has another sagas package on its path than the one that --engine asked for.")
