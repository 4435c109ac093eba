"""A list's address cannot be used to read what its pages mask."""

import pytest
from django.contrib import admin
from django.contrib.admin.exceptions import DisallowedModelAdminLookup

from sagas.admin import SagaEventAdmin, SagaInstanceAdmin
from sagas.admin._lookups import reads_private_column
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.testing.factories import SagaInstanceFactory
from tests.support.pages import LIST

pytestmark = pytest.mark.django_db
EVENTS = "/admin/sagas/sagaevent/"
OF_A_SAGA = ["context_json", "input_json", "carried_json", "progress_json", "trace_json"]
OF_A_SAGA += ["history__changes_json", "events__payload_json"]


@pytest.fixture
def changelist(rf, admin_user):
    def changelist(model_admin, query):
        request = rf.get("/?" + query)
        request.user = admin_user
        return model_admin.get_changelist_instance(request)

    return changelist


@pytest.mark.parametrize(
    ("page", "paths"),
    [
        (LIST, ["", "parent__", "parent_id__", "root__", "restarted_from__", "children__", "history__saga__"]),
        (EVENTS, ["saga__", "saga__children__"]),
    ],
)
def test_no_lookup_reaches_stored_data(admin_client, page, paths):
    lookups = [path + column for path in paths for column in OF_A_SAGA] + ["payload_json"] * (page == EVENTS)
    for lookup in lookups:
        for comparison in "", "__contains", "__gt":
            assert admin_client.get(page, {lookup + comparison: "hunt"}).status_code == 400, lookup
    assert admin_client.post(f"{page}?{lookups[-1]}__regex=h", {"action": "retry"}).status_code == 400


def test_every_column_is_allowed_but_for_the_stored_data_and_the_token():
    for model in SagaInstance, SagaEvent, HistoryEntry:
        names = [field.name for field in model._meta.fields]
        private = [name for name in names if name.endswith("_json") or name == "token"]
        assert [name for name in names if reads_private_column(model, name)] == private


def test_a_subclass_keeps_its_filters_and_they_open_nothing_else(changelist):
    class Own(SagaInstanceAdmin):
        list_filter = ("queue", "history__outcome", "assignee__is_staff", ("carried_json", admin.EmptyFieldListFilter))

    own, saga = Own(SagaInstance, admin.site), SagaInstanceFactory(key="k")
    for query in "queue=default", "key__startswith=k", f"pk__in={saga.pk}", "carried_json__isempty=1":
        assert list(changelist(own, query).result_list) == [saga]
    for query in "history__outcome__exact=failed", "assignee__is_staff__exact=1", "created_at__year=2000":
        assert list(changelist(own, query).result_list) == []
    for query in "carried_json__contains=a", "history__changes_json__contains=a", "assignee__password__gt=a":
        with pytest.raises(DisallowedModelAdminLookup):
            changelist(own, query)


@pytest.mark.parametrize(
    ("base", "model", "column"),
    [(SagaInstanceAdmin, SagaInstance, "context_json"), (SagaEventAdmin, SagaEvent, "-saga__input_json")],
)
def test_no_list_is_sorted_by_stored_data(changelist, base, model, column):
    class Own(base):
        actions = None
        list_display = ("key", "masked")

        @admin.display(ordering=column)
        def masked(self, row):
            return "***"

    ordering = changelist(Own(model, admin.site), "o=1.0").queryset.query.order_by
    assert (ordering[0], column in ordering) == ("key", False)
