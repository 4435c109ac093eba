import json
import os

from tests.infrastructure.tenants.settings import *  # noqa: F403
from tests.settings import MIDDLEWARE, SAGAS

_OF_BOTH = [f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "sessions", "messages")]
SHARED_APPS = ["django_tenants", "tests.infrastructure.tenants", *_OF_BOTH, "django_rq", "sagas", "customers"]
TENANT_APPS = _OF_BOTH
INSTALLED_APPS = SHARED_APPS
TENANT_DOMAIN_MODEL = "tenants.Domain"
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware", *MIDDLEWARE]
ALLOWED_HOSTS = [".test"]
ROOT_URLCONF = "tests.infrastructure.tenants.urls"
SAGAS = {"CARRY": ["customers.carry.tenant"], **SAGAS}
globals().update(json.loads(os.environ.get("LAB_SETTINGS", "{}")))
