"""Finding a saga by a value of its context."""

from decimal import Decimal
from uuid import UUID, uuid4

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from pydantic import BaseModel, SecretStr

from sagas import Parallel, SagaContext, Step
from sagas.errors import DefinitionError
from sagas.models import SagaInstance
from sagas.models.recheck import SearchValue
from sagas.testing import drain
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db
FIELDS = ["email", "payment", "number", "lines.sku", "reference"]


class Line(BaseModel):
    sku: str


class Order(SagaContext):
    email: str = ""
    payment: str | None = None
    number: int = 0
    reference: UUID | None = None
    lines: list[Line] = []
    total: Decimal = Decimal(0)
    card: SecretStr | None = None


class Pay(Step[Order]):
    def execute(self, ctx):
        ctx.payment = ctx.payment or f"pi_{ctx.saga.key}"
        ctx.email = "new@example.com"


def found(value):
    return list(SagaInstance.objects.search(value))


@pytest.mark.parametrize("step", [Pay(), Parallel(Pay())], ids=["plain", "branch"])
@pytest.mark.without_defaults
def test_a_root_is_found_by_every_value_that_its_tree_has_held(step):
    declared, reference = declare(step, context=Order, search_fields=FIELDS), uuid4()
    given = {"email": "Ünï@Example.com", "number": 7, "reference": reference, "lines": [{"sku": "mug"}, {"sku": "cup"}]}
    saga = declared.start(given, key="Order-1")
    declared.start({**given, "number": 8}, key="Order-1")
    assert (found(" üNÏ@example.com "), found("pi_Order-1"), found(8)) == ([saga], [], [])
    drain()
    values = ["ünï@example.com", "NEW@example.com", "pi_order-1", 7, "7", "cup", reference, reference.hex, "oRDER-1"]
    assert [found(value) for value in [*values, saga.pk]] == [[saga]] * 10
    assert [found(value) for value in ("example.com", "", " ", None, "\x00", "%")] == [[]] * 6


def test_a_long_value_fails_no_saga_and_goes_with_it():
    saga = declare(Pay(), context=Order, search_fields=FIELDS).start({"payment": (long := "x" * 100_000)})
    drain()
    assert (fresh(saga).state, found(long)) == ("completed", [saga])
    saga.delete()
    assert not SearchValue.objects.exists()


def test_a_saga_without_search_fields_pays_nothing_and_reindex_covers_it_later(command):
    with CaptureQueriesContext(connection) as queries:
        saga = declare(Pay(), context=Order).start({"email": "old@example.com"}, key="k")
        drain()
    assert (any("searchvalue" in query["sql"] for query in queries), found("K"), found("pi_k")) == (False, [saga], [])
    declare(Pay(), context=Order, search_fields=FIELDS)
    counts = [(command("reindex"), SearchValue.objects.count()) for _ in range(2)]
    assert (counts[0], found("pi_k"), found("old@example.com")) == (counts[1], [saga], [saga])


def test_the_admin_and_the_command_search_too(admin_client, command):
    saga = declare(Pay(), context=Order, search_fields=FIELDS).start({"email": "a@example.com"})
    assert list(admin_client.get("/admin/sagas/sagainstance/?q=A@example.com").context["cl"].result_list) == [saga]
    assert str(saga.pk) in command("list", "--search=a@example.com")


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("emial", "Did you mean 'email'"),
        ("lines.code", "names no field"),
        ("card", "is a secret"),
        ("total", "a Decimal"),
    ],
)
def test_a_bad_field_is_refused_at_start_up(field, message):
    with pytest.raises(DefinitionError, match=message):
        declare(Pay(), context=Order, search_fields=[field])
