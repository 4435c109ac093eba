"""Links from a saga's page to the model object that the saga is about."""

from django.apps import apps
from django.contrib.admin import AdminSite
from django.contrib.admin.utils import quote
from django.http import HttpRequest
from django.urls import NoReverseMatch, reverse
from django.utils.html import format_html
from django.utils.text import capfirst

from sagas.models import SagaInstance
from sagas.models.about import resolve


def link_back(site: AdminSite, request: HttpRequest, row: SagaInstance) -> str:
    """Returns a link if the user may view the object's model or a proxy of it on this site, and otherwise text.

    The object is not fetched. It may be gone or belong to another tenant, and its own admin decides who sees it.
    """
    if row.about_ref is None:
        return ""
    model, pk = resolve(row.about_ref)
    if model is None:
        return str(row.about_ref)
    label = f"{capfirst(model._meta.verbose_name)} {pk}"
    proxies = [each for each in apps.get_models() if each._meta.proxy and each._meta.concrete_model is model]
    for each in model, *proxies:
        if site.is_registered(each) and site.get_model_admin(each).has_view_or_change_permission(request):
            name = f"admin:{each._meta.app_label}_{each._meta.model_name}_change"
            try:
                return format_html('<a href="{}">{}</a>', reverse(name, args=[quote(pk)], current_app=site.name), label)
            except NoReverseMatch:
                continue
    return label
