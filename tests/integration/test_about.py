"""A saga in its project: what it is about, its progress for customers, and the project's own types."""

import json
from datetime import date
from typing import Any

import pytest
from django.contrib.auth.models import Group
from django.utils import translation
from django.utils.translation import gettext_lazy

from sagas import Event, If, SagaContext, Sleep, operations
from sagas.errors import DefinitionError, InvalidArgument, InvalidContext
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.trees import Act, Undoable
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


def test_each_way_of_starting_ties_a_saga_to_its_object_and_a_restart_keeps_it(transactional_db):
    ours, other = (Group.objects.create(name=name) for name in "ab")
    declared = declare(Act("A"))
    first = declared.start(scripted(A="fail"), key="k", about=ours)
    ran = declared.run({}, about=ours)
    many = declared.start_many([{"done": ["x"]}, {}], about=lambda ctx: ours if ctx.done else other)
    declared.start({})
    drain()
    again = operations.restart(first)
    assert list(SagaInstance.objects.about(ours)) == [first, ran, many[0], again]
    assert list(SagaInstance.objects.about(other)) == [many[1]]


@pytest.mark.parametrize(
    ("about", "message"), [(Group(), "Save it first"), (Group, "not the class Group"), (7, "not int")]
)
def test_what_is_no_saved_object_starts_nothing(about, message):
    declared = declare(Act("A"))
    for start in declared.start, lambda context, about: declared.start_many([context], about=about):
        with pytest.raises(InvalidArgument, match=message):
            start({}, about=about)
    assert not SagaInstance.objects.exists()


def test_progress_is_plain_data_with_no_error_or_context(django_assert_num_queries):
    choice = If(lambda ctx: False, then=[Act("Licence")], otherwise=[Undoable("Pack", label=gettext_lazy("Yes"))])
    saga = declare(Undoable("SendPDFReceipt"), choice, Sleep(10), Act("Ship")).start(scripted(Ship="fail"))
    assert (saga.progress()["done"], saga.progress()["total"]) == (0, 5)
    drain()
    saga = fresh(saga)
    with django_assert_num_queries(0), translation.override("de"):
        progress = json.loads(json.dumps(saga.progress()))
    assert [tuple(step.values()) for step in progress.pop("steps")] == [
        ("SendPDFReceipt", "Send PDF receipt", "done"),
        ("Licence", "Licence", "skipped"),
        ("Pack", "Ja", "done"),
        ("Sleep", "Sleep", "waiting"),
        ("Ship", "Ship", "not_reached"),
    ]
    assert progress == {"state": "waiting", "done": 3, "total": 5}
    drain(10)
    progress = fresh(saga).progress()
    assert (progress["state"], progress["steps"][0]["status"], progress["steps"][-1]["status"]) == (
        "compensated",
        "undone",
        "failed",
    )
    assert "says no" not in json.dumps(progress)


@pytest.mark.parametrize("base", [SagaContext, Event])
@pytest.mark.parametrize("hint", [Group, Group | None, list[Group]])
def test_a_field_of_a_models_type_is_named_with_the_fix(base, hint):
    with pytest.raises(DefinitionError, match=r"Bad.team: Group is a Django model, .* Store its id"):
        type("Bad", (base,), {"__annotations__": {"team": hint}, "__module__": __name__})


class Loose(SagaContext):
    team: int = 0
    extra: dict[str, Any] = {}
    day: date | None = None


@pytest.mark.parametrize(
    ("context", "message"),
    [
        ({"team": Group(pk=1)}, "team: Group is a Django model, .* Store its id"),
        ({"extra": {"team": Group(pk=1)}}, "extra.team: Group is a Django model, .* Store its id"),
        ({"team": Group.objects.none()}, "team: a QuerySet cannot be stored. Store a list of ids"),
        ({"day": "31/12/2025"}, "day: .* Give a date as YYYY-MM-DD"),
    ],
)
def test_so_is_a_value(context, message):
    with pytest.raises(InvalidContext, match=message):
        declare(Sleep(1), context=Loose).start(context)
