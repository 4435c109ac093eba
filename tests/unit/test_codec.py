import dataclasses
import enum
import json
import uuid
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import pytest
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    SecretBytes,
    SecretStr,
    computed_field,
    create_model,
    field_validator,
)

from sagas import SagaContext
from sagas.errors import InvalidContext
from sagas.serialization import codec
from sagas.serialization.document import MASK, Document, changes
from sagas.serialization.parsing import parse_object


class Colour(enum.Enum):
    RED = 1


class Card(BaseModel):
    token: SecretStr
    last4: str = "4242"


class GoldCard(Card):
    limit: int = 0


@dataclasses.dataclass
class Login:
    password: SecretStr


def holding(annotation, value):
    return create_model("Holder", __base__=SagaContext, field=(annotation, ...)).model_construct(field=value)


def stored(context):
    return Document.parse(codec.dump(context).text)


def nested(depth):
    return [nested(depth - 1)] if depth else 0


EXACT = [
    (Decimal, Decimal("19.90")),
    (Decimal, Decimal("0.1000000000000000000000000000000001")),
    (int, 2**70 + 1),
    (float, 1e22),
    (str, "nul \x00, emoji \U0001f4b3, **********"),
    (bytes, b"\xff\x00"),
    (uuid.UUID, uuid.UUID(int=7)),
    (date, date(2030, 1, 2)),
    (timedelta, timedelta(days=-1, microseconds=3)),
    (set[int], {1, 2}),
    (tuple[int, str], (1, "a")),
    (dict[int, Decimal], {2: Decimal("1.0"), 1: Decimal(2)}),
    (dict[str, int], {"z": 1, "a": 2, "$secrets": 3}),
    (Colour, Colour.RED),
    (JsonValue, nested(63)),
]


@pytest.mark.parametrize(("annotation", "value"), EXACT)
def test_a_value_comes_back_exactly(annotation, value):
    context = holding(annotation, value)
    assert repr(codec.load(type(context), stored(context)).field) == repr(value)


def test_a_time_in_the_repeated_hour_keeps_its_instant_and_offset():
    context = holding(datetime, datetime(2030, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")))
    assert codec.load(type(context), stored(context)).field.isoformat() == "2030-10-27T02:30:00+01:00"


@pytest.mark.parametrize(
    ("annotation", "value", "named"),
    [
        (Any, Decimal(1), "field"),
        (dict[str, Any], {"a": {"b": (1, 2)}}, "field.a.b"),
        (Any, object(), "field"),
        (Any, SecretStr("x"), "field"),
        (float, float("nan"), "field"),
        (Any, [float("inf")], "field.0"),
        (str, "\ud800", "field"),
        (list[int], [1, "two"], "field.1"),
        (str, 123, "field"),
        (Decimal, 19.9, "field"),
        (Card, GoldCard(token="t"), "field"),
        (JsonValue, nested(64), "field: nests deeper than the limit of 64"),
        (Any, nested(900), "field"),
        (str, "x" * 2**20, r"MAX_CONTEXT_BYTES \(1,048,576\). The largest field is field"),
    ],
    ids=lambda value: str(value)[:20].encode("ascii", "replace").decode() if not isinstance(value, list) else "list",
)
def test_what_would_change_is_refused_by_name(annotation, value, named):
    with pytest.raises(InvalidContext, match=f"^Holder: .*{named}"):
        codec.dump(holding(annotation, value))


def test_excluded_and_rewritten_fields_are_refused():
    class Excluding(SagaContext):
        hidden: int = Field(0, exclude=True)

    class Rewriting(SagaContext):
        cents: int
        _scale = field_validator("cents")(lambda value: value * 100)

    with pytest.raises(InvalidContext, match="hidden"):
        codec.dump(Excluding(hidden=1))
    with pytest.raises(InvalidContext, match="cents"):
        codec.dump(Rewriting(cents=1))


def test_aliases_strictness_and_computed_fields_survive():
    class Fussy(SagaContext):
        model_config = ConfigDict(strict=True)
        order_id: int = Field(0, alias="orderId")
        day: date

        @computed_field
        def double(self) -> int:
            return self.order_id * 2

    context = Fussy(orderId=4, day=date(2030, 1, 1))
    assert codec.load(Fussy, stored(context)) == context


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (SecretStr, SecretStr("hunter2")),
        (SecretBytes, SecretBytes(b"hunter2\xff")),
        (list[Card], [Card(token="hunter2")]),
        (dict[int, SecretStr | None], {1: None, 2: SecretStr("hunter2")}),
        (Login, Login(SecretStr("hunter2"))),
    ],
)
def test_a_secret_is_kept_and_is_masked_without_its_class(annotation, value):
    context = holding(annotation, value)
    document = stored(context)
    assert codec.load(type(context), document).field == value
    shown = json.dumps([document.masked(), changes(Document.parse("{}"), document)])
    assert MASK in shown
    assert "hunter2" not in shown
    assert "aHVudGVy" not in shown


def test_changes_name_only_what_changed():
    before = Document.of({"a": 1, "log": [1], "deep": {"x": 1, "y": 2}, "gone": 0, "pin": "1"}, (("pin",),))
    after = Document.of({"a": 1, "log": [1, 2], "deep": {"x": 1, "y": 3}, "pin": "2"}, (("pin",),))
    assert changes(before, after) == [
        {"path": "log.1", "after": 2},
        {"path": "deep.y", "before": 2, "after": 3},
        {"path": "gone", "before": 0},
        {"path": "pin", "before": MASK, "after": MASK},
    ]


def test_old_code_keeps_the_fields_that_new_code_stored():
    class OldLine(BaseModel):
        sku: str

    class NewLine(OldLine):
        code: SecretStr

    class Old(SagaContext):
        lines: list[OldLine]
        tags: dict[str, int]

    class New(SagaContext):
        lines: list[NewLine]
        tags: dict[str, int]
        coupon: str

    lines = [NewLine(sku=sku, code=f"code-{sku}") for sku in "abc"]
    document = stored(New(lines=lines, tags={"x": 1, "y": 2}, coupon="SALE"))
    old = codec.load(Old, document)
    seen = codec.serialize(old)
    del old.lines[0], old.tags["x"]
    merged = codec.merge(Old, document, seen, codec.dump(old))

    assert codec.load(New, Document.parse(merged.text)) == New(lines=lines[1:], tags={"y": 2}, coupon="SALE")
    assert "code-" not in str(merged.masked())


class Payment(SagaContext):
    amount: Decimal
    card: Card | None = None
    extra: JsonValue = None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "amount: Field required"),
        ({"amount": "lots"}, "amount: Input should be a valid decimal"),
        ({"amount": 1, "crad": None}, "crad: No such field. Did you mean 'card'"),
        ({"amount": 1, "card": {"token": "hunter2", "last": "1"}}, "card.last: No such field"),
        ([1], "expected an instance of this class or a dict, not list"),
    ],
)
def test_bad_input_names_the_field_and_not_its_value(given, message):
    with pytest.raises(InvalidContext, match=message) as caught:
        codec.coerce(Payment, given)
    assert "hunter2" not in str(caught.value)


def test_a_model_that_allows_extra_fields_keeps_them():
    class Open(SagaContext):
        model_config = ConfigDict(extra="allow")

    assert stored(codec.coerce(Open, {"anything": 1})).data == {"anything": 1}


def test_a_typed_number_keeps_every_digit():
    typed = parse_object('{"amount": 12345678901234567890.1234567890, "extra": [1.5]}', "It")
    data = stored(codec.coerce(Payment, typed, strict=False)).data
    assert (data["amount"], data["extra"]) == ("12345678901234567890.1234567890", [1.5])
