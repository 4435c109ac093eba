"""The tests' settings, with mail going to the SMTP server that a test has started on loopback."""

import os

import django

from sagaproject.processes import HOST
from tests.settings import *  # noqa: F403

_BACKEND, _PORT = "django.core.mail.backends.smtp.EmailBackend", int(os.environ["LAB_SMTP_PORT"])
if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": _BACKEND, "OPTIONS": {"host": HOST, "port": _PORT}}}
else:
    EMAIL_BACKEND, EMAIL_HOST, EMAIL_PORT = _BACKEND, HOST, _PORT
