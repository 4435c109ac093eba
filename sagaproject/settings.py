"""Settings for a demo on loopback. They are not fit for a public server."""

import os
import secrets
from pathlib import Path
from typing import Any

import dj_database_url
import django

BASE_DIR = Path(__file__).resolve().parent.parent
DATA_DIR = Path(os.environ.get("DEMO_DIR", BASE_DIR / ".demo"))
DATA_DIR.mkdir(mode=0o700, exist_ok=True)


def remembered(name: str) -> str:
    """Returns a secret that is made once, and kept with the demo's data."""
    path = DATA_DIR / name
    if not path.exists():
        path.write_text(secrets.token_urlsafe())
    return path.read_text()


SECRET_KEY = os.environ.get("SECRET_KEY") or remembered("secret-key")
COURIER_WEBHOOK_SECRET = os.environ.get("COURIER_WEBHOOK_SECRET") or remembered("courier-secret")
PAYMENTS_WEBHOOK_SECRET = os.environ.get("PAYMENTS_WEBHOOK_SECRET") or remembered("payments-secret")
DEBUG = True
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "django_rq",
    "sagas",
    "sagaproject.providers",
    "sagaproject.shop",
]

DATABASES: dict[str, Any] = {"default": dj_database_url.config(default=f"sqlite:///{DATA_DIR / 'db.sqlite3'}")}
if "sqlite" in DATABASES["default"]["ENGINE"]:
    # Without these, SQLite answers "database is locked" once a worker and a view write at the same time.
    DATABASES["default"]["OPTIONS"] = {
        "transaction_mode": "IMMEDIATE",
        "timeout": 20,
        "init_command": "PRAGMA journal_mode=WAL;",
    }

# `make demo` notes the address of its embedded Valkey, so that manage.py finds it from another terminal.
REDIS_URL_FILE = DATA_DIR / "redis-url"
_embedded = REDIS_URL_FILE.read_text() if REDIS_URL_FILE.exists() else "redis://127.0.0.1:6379/0"
RQ_QUEUES = {"default": {"URL": os.environ.get("REDIS_URL") or _embedded}}

# The payment provider notes its address in the same way.
PAYMENTS_URL_FILE = DATA_DIR / "payments-url"
PAYMENTS_URL = os.environ.get("PAYMENTS_URL") or (PAYMENTS_URL_FILE.read_text() if PAYMENTS_URL_FILE.exists() else "")

SAGAS = {
    "DEFAULTS": "0.3",
    "BASE_URL": os.environ.get("BASE_URL", ""),
    "CONCURRENCY": 8,
    "ALERTS": ["sagaproject.shop.alerts.store", "sagas.alerts.mail"],
    "ESCALATION_EMAILS": ["on-call@example.com"],
}
if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": "django.core.mail.backends.console.EmailBackend"}}
else:
    EMAIL_BACKEND = "django.core.mail.backends.console.EmailBackend"

MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [BASE_DIR / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
ROOT_URLCONF = "sagaproject.urls"
STATIC_URL = "static/"
LOGIN_URL = "admin:login"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"
