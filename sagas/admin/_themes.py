"""Detects the project's admin theme, and fits this app's pages into it."""

from typing import TypeVar

import django
from django.apps import apps
from django.contrib.admin.helpers import ActionForm
from django.http import HttpResponse
from django.template.response import TemplateResponse
from django.utils.module_loading import import_string

from sagas._language import is_untranslated

_Response = TypeVar("_Response", bound=HttpResponse)

#: These themes have their own markup. Others, such as django-admin-interface, only restyle Django's.
_THEMES = ("grappelli", "jazzmin", "unfold")


def theme() -> str:
    """Returns the theme's name, or "django". A theme counts only if it is installed ahead of the admin."""
    for app in apps.get_app_configs():
        if app.name in _THEMES:
            return app.name
        if app.name == "django.contrib.admin":
            break
    return "django"


def action_form() -> type[ActionForm]:
    """Returns the form for list actions. Unfold shows the button that runs an action only beside its own form."""
    form: type[ActionForm] = import_string("unfold.forms.ActionForm") if theme() == "unfold" else ActionForm
    return form


def framed(response: _Response) -> _Response:
    """Wraps `frame.html` around the page's template, whether that is this app's, Django's or a subclass's."""
    if isinstance(response, TemplateResponse) and not response.is_rendered:
        response.context_data = {
            **(response.context_data or {}),
            "saga_template": response.resolve_template(response.template_name),
            "saga_theme": theme(),
            "saga_is_untranslated": is_untranslated(),
            "breadcrumbs_are_a_list": django.VERSION >= (6, 1),
        }
        response.template_name = "admin/sagas/frame.html"
    return response
