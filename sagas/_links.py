"""Links to the admin, for text that is read outside it."""

from django.urls import NoReverseMatch, reverse

from sagas._conf import config


def admin_link(name: str, *args: object) -> str:
    """Returns an empty string if the project has no admin, or no URLs at all."""
    try:
        return config().BASE_URL.rstrip("/") + reverse(f"admin:sagas_{name}", args=args)
    except (NoReverseMatch, AttributeError):
        return ""
