"""An object's sagas on its own admin pages, here the demo's orders."""

import pytest
from django.contrib import admin
from django.contrib.auth.models import Permission
from django.contrib.messages.storage.cookie import CookieStorage
from django.db import connection
from django.test.utils import CaptureQueriesContext

from sagaproject.shop.models import Order
from sagas.admin import SagaPanelMixin
from sagas.errors import ConfigurationError
from sagas.testing.factories import SagaInstanceFactory
from tests.support.pages import LIST, listed, text, url

pytestmark = pytest.mark.django_db

ORDERS = "/admin/shop/order/"


def order(*states):
    row = Order.objects.create(reference=str(Order.objects.count()), amount=1)
    return row, [SagaInstanceFactory(state=state, about=row, key=f"<{row.pk}-{state}>") for state in states]


@pytest.fixture
def clerk(client, django_user_model):
    user = django_user_model.objects.create(username="clerk", is_staff=True)
    client.force_login(user)
    return lambda *names: user.user_permissions.set(Permission.objects.filter(codename__in=names))


def test_the_page_and_the_saga_link_to_each_other(admin_client):
    row, (failed, _) = order("failed", "completed")
    order("running")
    page = admin_client.get(f"{ORDERS}{row.pk}/change/")
    assert f"Failed example.order <{row.pk}-failed>" in text(page)
    assert (f'href="{url(failed)}"' in page.text, "Running" in text(page)) == (True, False)
    assert f'href="{ORDERS}{row.pk}/change/">Order {row.pk}' in admin_client.get(url(failed)).text
    assert "Failed example.order and 1 more" in text(admin_client.get(ORDERS))
    assert len(listed(admin_client.get(f"{LIST}?about_ref=shop.order:{row.pk}"))) == 2


def test_the_list_takes_one_more_query_and_only_for_those_who_may_view_sagas(client, clerk):
    rows = [order("completed", "compensated")[0] for _ in range(5)]

    def look(*permissions):
        clerk(*permissions)
        with CaptureQueriesContext(connection) as queries:
            shown = text(client.get(ORDERS))
        return (
            len(queries),
            shown.count("Compensated"),
            "Completed" in text(client.get(f"{ORDERS}{rows[0].pk}/change/")),
        )

    count, *without = look("view_order")
    assert (without, look("view_order", "view_sagainstance")) == ([0, False], (count + 1, 5, True))


def test_a_saga_names_an_object_that_the_user_may_not_view_without_a_link(client, clerk):
    row, (saga,) = order("completed")
    clerk("view_sagainstance")
    page = client.get(url(saga))
    assert (f"About Order {row.pk}" in text(page), ORDERS in page.text) == (True, False)


def test_mistakes_in_its_use_are_named():
    with pytest.raises(ConfigurationError, match="before ModelAdmin"):
        type("Wrong", (admin.ModelAdmin, SagaPanelMixin), {})
    alone = type("Alone", (SagaPanelMixin, admin.ModelAdmin), {})(Order, admin.AdminSite(name="other"))
    assert [message.id for message in alone.check()] == ["sagas.W030"]


def test_the_delete_page_names_the_unfinished_sagas(rf, admin_user, clerk, django_user_model):
    row, (failed, completed, _running) = order("failed", "completed", "running")
    model_admin = type("Plain", (SagaPanelMixin, admin.ModelAdmin), {})(Order, admin.site)

    def delete_page(user):
        request = rf.get("/")
        request.user, request._messages = user, CookieStorage(request)
        return model_admin.delete_view(request, str(row.pk)).render()

    page = delete_page(admin_user)
    assert "2 sagas about this are unfinished. Deleting neither stops them nor undoes them." in text(page)
    assert (url(failed) in page.text, url(completed) in page.text) == (True, False)
    clerk("delete_order")
    page = delete_page(django_user_model.objects.get(username="clerk"))
    assert ("2 sagas about this" in text(page), url(failed) in page.text) == (True, False)
