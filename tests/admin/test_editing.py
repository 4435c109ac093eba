"""Correcting a context in the forms of retry, restart and mark done."""

import enum
import json
from base64 import urlsafe_b64encode
from datetime import UTC, date, datetime
from decimal import Decimal
from html.parser import HTMLParser

import pytest
from pydantic import BaseModel, Field, SecretStr, field_validator

from sagas import Result, SagaContext, Step, WaitFor
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.sagas import Go
from tests.support.pages import confirm, text, url
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db


class Speed(enum.Enum):
    SLOW, FAST = 1, 2


class Address(BaseModel):
    street: str
    postcode: str = Field(pattern=r"^\d{5}$")


class Line(BaseModel):
    sku: str
    price: Decimal


class Order(SagaContext):
    address: Address = Address(street="Nowhere", postcode="12345")
    billing: Address | None = None
    lines: list[Line] = [Line(sku="a", price=Decimal("1.10")), Line(sku="b", price=Decimal("2.20"))]
    tags: set[str] = {"x", "y"}
    speed: Speed = Speed.SLOW
    is_gift: bool = False
    day: date | None = date(2030, 1, 2)
    slot: datetime = datetime(2030, 1, 2, 3, 4, 5, 678, tzinfo=UTC)
    remark: str = "\n two\r\nlines "
    token: SecretStr = SecretStr("hunter2")
    keys: dict[str, SecretStr] = {"a": SecretStr("hunter3")}
    weights: dict[str, Decimal] = {"a": Decimal("0.10")}
    raw: str = "a\x00b"

    @field_validator("remark")
    @classmethod
    def _breaks(cls, value):
        return {}["boom"] if value == "boom" else value


STOP = Result.needs_operator("No such street", fields=["address"])


class Ship(Step[Order]):
    def __init__(self, refusal=STOP):
        super().__init__()
        self.refusal, self.keys = refusal, []

    def execute(self, ctx):
        self.keys.append(ctx.saga.idempotency_key)
        if isinstance(self.refusal, Exception):
            raise self.refusal
        return self.refusal if ctx.address.street == "Nowhere" else None


def stopped(*steps, context=Order):
    saga = declare(*steps or [Ship()], context=context).start({}, key="k")
    drain()
    return fresh(saga)


class Browser(HTMLParser):
    """Collects what a browser would submit for a page's inputs."""

    def __init__(self, page):
        super().__init__()
        self.values, self._open = {}, None
        self.feed(page.text)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag in ("select", "textarea"):
            self._open = tag, given["name"]
        elif tag == "option" and self._open and ("selected" in given or self._open[1] not in self.values):
            self.values[self._open[1]] = given["value"]
        elif tag == "input" and "name" in given and (given["type"] != "checkbox" or "checked" in given):
            self.values[given["name"]] = given.get("value", "on" * ("checked" in given))

    def handle_data(self, data):
        if self._open and self._open[0] == "textarea":
            self.values[self._open[1]] = data[1:].replace("\r\n", "\n").replace("\n", "\r\n")

    def handle_endtag(self, tag):
        self._open = None if tag in ("select", "textarea") else self._open


def submit(client, page, typed=()):
    return client.post(page.wsgi_request.path, {**Browser(page).values, **dict(typed)}, follow=True)


def edit(client, saga, typed, operation="retry"):
    review = submit(client, client.get(url(saga, operation)), typed)
    assert ("Check these changes" in text(review), fresh(saga).version) == (True, saga.version), text(review)
    return submit(client, review)


def test_an_untouched_form_changes_nothing_and_shows_no_secret(admin_client):
    saga = stopped(ship := Ship())
    page = admin_client.get(url(saga, "retry"))
    assert "hunter" not in page.text
    assert text(page).count("This form cannot show it") == 2
    assert "handed to the workers" in text(submit(admin_client, page))
    drain()
    assert (fresh(saga).context_json, len(ship.keys), len(set(ship.keys))) == (saga.context_json, 2, 1)


def test_every_kind_of_value_is_edited_without_json(admin_client, settings):
    settings.TIME_ZONE = "Asia/Tokyo"
    saga = stopped(ship := Ship())
    typed = {
        "context.address.street": "<Main> St",
        "context.billing.street": "Other",
        "context.billing.postcode": "54321",
        "remove.lines.0": "on",
        "context.lines.1.price": "2.50",
        "context.lines.2.sku": "c",
        "context.lines.2.price": "0.10",
        "context.tags.0": "z",
        "context.speed": "2",
        "context.is_gift": "true",
        "context.day": "",
        "context.slot": "2031-01-01 09:00",
        "secret.token": "hunter4",
    }
    page = edit(admin_client, saga, typed)
    assert ('address.street: "Nowhere" → "<Main> St"' in text(page), "hunter" in page.text) == (True, False)
    drain()
    assert (fresh(saga).state, len(set(ship.keys))) == ("completed", 2)
    assert vars(fresh(saga).context) == vars(
        Order(
            address={"street": "<Main> St", "postcode": "12345"},
            billing={"street": "Other", "postcode": "54321"},
            lines=[{"sku": "b", "price": "2.50"}, {"sku": "c", "price": "0.10"}],
            tags={"z", "y"},
            speed=Speed.FAST,
            is_gift=True,
            day=None,
            slot=datetime(2031, 1, 1, tzinfo=UTC),
            token="hunter4",
        )
    )


@pytest.mark.parametrize(
    ("name", "value", "is_marked", "message"),
    [
        ("context.address.postcode", "1", True, "address.postcode: String should match"),
        ("context.lines.1.price", "cheap", True, "lines.0.price: Input should be a valid decimal"),
        ("context.lines.2.sku", "c", False, "lines.1.price: Field required"),
        ("context.slot", "soon", True, "slot: Input should be a valid datetime"),
        ("context.weights", "{", True, "Enter valid JSON"),
        ("context.remark", "boom", False, "A validator raised KeyError"),
    ],
)
def test_bad_input_names_the_field_and_keeps_what_was_typed(admin_client, name, value, is_marked, message):
    saga, typed = stopped(), {name: value, "remove.lines.0": "on", "note": "A story"}
    page = submit(admin_client, admin_client.get(url(saga, "retry")), typed)
    assert (message in text(page), name in page.context["form"].errors) == (True, is_marked)
    assert typed.items() <= Browser(page).values.items()
    assert fresh(saga).version == saga.version


def test_a_change_after_the_review_is_reviewed_again(admin_client):
    saga = stopped()
    review = submit(admin_client, admin_client.get(url(saga, "retry")), {"context.address.street": "One"})
    assert '→ "Two"' in text(submit(admin_client, review, {"context.address.street": "Two"}))
    assert fresh(saga).version == saga.version


def test_two_operators_cannot_both_win_and_the_second_does_not_revert_the_first(admin_client):
    saga = stopped()
    second = submit(admin_client, admin_client.get(url(saga, "retry")), {"context.address.street": "Second"})
    edit(admin_client, saga, {"context.address.postcode": "99999"})
    refused = submit(admin_client, second)
    assert ("Nothing was done" in text(refused), "address.street = Second" in text(refused)) == (True, True)
    drain()
    refused = submit(admin_client, second)
    assert ("has moved since" in text(refused), fresh(saga).context.address.street) == (True, "Nowhere")
    submit(admin_client, refused)
    assert fresh(saga).context.address == Address(street="Second", postcode="99999")


def test_without_the_permission_only_the_fields_that_the_step_named_are_edited(staff):
    saga, client = stopped(), staff("view", "retry")
    page = client.get(url(saga))
    assert "Ship asks for an operator (No such street), and nothing has been undone." in text(page)
    assert "Correct address, and retry. Correct and retry" in text(page)
    page = client.get(url(saga, "retry"))
    assert [name for name in page.context["form"].fields if name != "note"] == [
        "context.address.street",
        "context.address.postcode",
    ]
    for typed in {"context.speed": "2"}, {"new_key": "on"}:
        assert "You cannot change this now" in text(submit(client, page, typed))
    confirm(client, page, context='{"speed": 2}')
    drain()
    edit(client, fresh(saga), {"context.address.street": "Main"})
    drain()
    assert (fresh(saga).state, fresh(saga).context.speed) == ("completed", Speed.SLOW)


def test_a_new_key_alone(staff):
    saga, client = stopped(ship := Ship()), staff("view", "retry", "edit")
    submit(client, client.get(url(saga, "retry")), {"new_key": "on"})
    drain()
    assert len(set(ship.keys)) == 2


def test_an_action_in_doubt_offers_no_edit_but_can_be_marked_done(admin_client, staff):
    ship = Ship(ConnectionResetError())
    ship.irreversible = True
    saga = stopped(ship)
    drain(1000)
    page = admin_client.get(url(saga, "retry"))
    assert "cannot be corrected now: Ship is in doubt" in text(page)
    assert list(page.context["form"].fields) == ["note"]
    edit(staff("view", "mark_done"), fresh(saga), {"context.weights": '{"a": 0.30}'}, "mark_done")
    assert str(fresh(saga).context.weights["a"]) == "0.30"


def test_a_released_client_still_posts_json_to_mark_done(admin_client):
    saga = stopped()
    admin_client.post(url(saga, "mark_done"), {"version": saga.version, "context": '{"is_gift": true}'})
    assert fresh(saga).context.is_gift


def test_a_restart_corrects_the_input(admin_client, staff):
    saga = stopped(Ship(Result.failure("No such street")))
    assert list(staff("view", "restart").get(url(saga, "restart")).context["form"].fields) == ["note"]
    edit(admin_client, saga, {"context.address.street": "Main"}, "restart")
    drain()
    assert SagaInstance.objects.get(restarted_from=saga).state == "completed"


def test_a_context_that_no_longer_loads_is_mended(admin_client):
    saga = stopped()

    class Stricter(Order):
        country: str

    declare(Ship(), context=Stricter)
    broken = {**json.loads(saga.context_json), "address": "Main", "speed": 9}
    SagaInstance.objects.update(context_json=json.dumps(broken))
    page = admin_client.get(url(saga, "retry"))
    assert ("It no longer loads." in text(page), "hunter" in page.text) == (True, False)
    address = {"context.address.street": "Main", "context.address.postcode": "12345"}
    edit(admin_client, saga, {**address, "context.country": "NL", "context.speed": "1"})
    drain()
    assert (fresh(saga).state, fresh(saga).context.token.get_secret_value()) == ("completed", "hunter2")


def test_a_long_list_and_a_model_that_contains_itself_keep_the_form_small(admin_client):
    class Node(BaseModel):
        left: "Node | None" = None
        others: "list[Node]" = []

    class Large(Order):
        numbers: list[int] = list(range(2000))
        tree: Node | None = None

    saga = stopped(context=Large)
    assert len(admin_client.get(url(saga, "retry")).context["form"].fields) < 60
    edit(admin_client, saga, {"context.address.street": "Main"})
    assert len(fresh(saga).context.numbers) == 2000


def test_the_review_warns_of_an_approval_on_the_old_values(admin_client):
    class Approve(WaitFor[Order, Go]):
        pass

    saga = stopped(Approve(), Ship())
    confirm(admin_client, admin_client.get(url(saga, "send")))
    drain()
    review = submit(admin_client, admin_client.get(url(saga, "retry")), {"context.lines.0.price": "9000"})
    assert "approval was given on the old values, and is not asked for again: lab.Go by admin" in text(review)


def test_an_encrypted_context_is_edited_and_one_without_its_key_says_so(admin_client, configure):
    configure(ENCRYPTION_KEYS=[urlsafe_b64encode(b"a" * 32).decode()])
    saga = stopped()
    edit(admin_client, saga, {"context.address.postcode": "99999"})
    drain()
    assert (fresh(saga).context.address.postcode, "99999" in fresh(saga).context_json) == ("99999", False)
    configure(ENCRYPTION_KEYS=[urlsafe_b64encode(b"b" * 32).decode()])
    assert "The context cannot be corrected now" in text(admin_client.get(url(saga, "retry")))
