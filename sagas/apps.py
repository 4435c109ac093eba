"""The app's configuration, which registers its checks and imports the `sagas` module of each installed app."""

from importlib import import_module

from django.apps import AppConfig, apps
from django.conf import settings
from django.db.models.signals import post_delete, pre_delete
from django.utils.module_loading import autodiscover_modules
from django.utils.translation import gettext_lazy as _


class SagasConfig(AppConfig):
    name = "sagas"
    verbose_name = _("Sagas")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from sagas.models import SagaInstance
        from sagas.store.deletion import clean_up, note_deletion
        from sagas.store.sagas import unassign

        import_module("sagas.checks")
        # A forking worker would otherwise import the runtime again for every job.
        import_module("sagas.runtime.jobs")
        post_delete.connect(unassign, sender=settings.AUTH_USER_MODEL)
        for model in apps.get_models():
            if model._meta.concrete_model is SagaInstance:  # A proxy sends the signal under its own name.
                pre_delete.connect(note_deletion, sender=model)
                post_delete.connect(clean_up, sender=model)
        autodiscover_modules("sagas")
