from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS

INSTALLED_APPS = [*INSTALLED_APPS, "tests.elsewhere"]
AUTH_USER_MODEL = "elsewhere.Member"
DATABASES = {
    alias: {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"} for alias in ("default", "flows", "stale")
}
DATABASE_ROUTERS = ["tests.elsewhere.settings.Router"]


class Router:
    def db_for_read(self, model, **hints):
        return "stale" if model._meta.app_label == "sagas" else None

    def db_for_write(self, model, **hints):
        return "flows" if model._meta.app_label == "sagas" else None

    def allow_migrate(self, db, app_label, **hints):
        return db == ("flows" if app_label == "sagas" else "default")
