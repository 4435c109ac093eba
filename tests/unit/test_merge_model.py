"""Random branches change random fields, on two versions of a context, and either version merges them."""

from random import Random
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field, JsonValue, SecretStr

from sagas import SagaContext
from sagas.errors import InvalidContext
from sagas.models import SagaInstance
from sagas.runtime.attempts.records import StoredContext
from sagas.serialization import codec, merging
from sagas.serialization.document import Document


class Line(BaseModel):
    sku: str = ""
    tags: set[str] = set()


class Old(SagaContext):
    count: int = 0
    flag: JsonValue = 1
    words: set[str] = set()
    pairs: frozenset[tuple[int, str]] = frozenset()
    log: list[str] = []
    stock: dict[str, set[int]] = {}
    line: Line = Line()
    lines: list[Line] = []
    card: SecretStr = SecretStr("")


class NewLine(Line):
    id: UUID = Field(default_factory=uuid4)
    colour: str = ""


class New(Old):
    line: NewLine = Field(default_factory=NewLine)
    lines: list[NewLine] = []
    request: UUID = Field(default_factory=uuid4)
    nonces: set[str] = Field(default_factory=lambda: {uuid4().hex for _ in range(3)})
    token: SecretStr = Field(default_factory=lambda: SecretStr(uuid4().hex))


def assign(name, make):
    return name, lambda ctx, word: setattr(ctx, name, make(word)), lambda ctx, word: getattr(ctx, name) == make(word)


#: Each has the field that it changes, how to make the change with a word, and how to tell that it was made.
OLD_CHANGES = [
    assign("count", lambda word: int(word, 36)),
    assign("card", SecretStr),
    ("flag", lambda ctx, word: setattr(ctx, "flag", True), lambda ctx, word: ctx.flag is True),
    ("words", lambda ctx, word: ctx.words.add(word), lambda ctx, word: word in ctx.words),
    ("log", lambda ctx, word: ctx.log.append(word), lambda ctx, word: word in ctx.log),
    ("stock", lambda ctx, word: ctx.stock.update({word: {9, 1}}), lambda ctx, word: word in ctx.stock),
    ("line", lambda ctx, word: ctx.line.tags.add(word), lambda ctx, word: word in ctx.line.tags),
    ("lines", lambda ctx, word: setattr(ctx.lines[0], "sku", word), lambda ctx, word: ctx.lines[0].sku == word),
]
NEW_CHANGES = [
    assign("request", lambda word: UUID(int=int(word, 36))),
    assign("token", SecretStr),
    ("nonces", lambda ctx, word: ctx.nonces.add(word), lambda ctx, word: word in ctx.nonces),
    ("line", lambda ctx, word: setattr(ctx.line, "colour", word), lambda ctx, word: ctx.line.colour == word),
]


def run_step(model, text, change):
    """Returns the stored context after one attempt, as a worker with this version makes it."""
    stored = StoredContext(model)
    stored.follow(SagaInstance(context_json=text))
    change(context := stored.fresh())
    return stored.columns(stored.round_trip(context)[0]).get("context_json", text)


def random_start(random):
    def words():
        return {f"w{random.randrange(999)}" for _ in range(random.randrange(9))}

    values = {
        "words": words(),
        "pairs": {(len(word), word) for word in words()},
        "log": sorted(words()),
        "stock": {word: set(random.sample(range(64), 6)) for word in words()},
        "line": {"tags": words()},
    }
    given = {name: value for name, value in values.items() if random.random() < 0.7}
    return codec.dump(random.choice([Old, Old, New])(**given, lines=[{"tags": words()}, {}])).text


@pytest.mark.parametrize("seed", range(4))
def test_only_what_a_step_changed_conflicts_and_no_change_is_lost(seed):
    random, verdicts = Random(seed), set()
    for _ in range(150):
        start, branches, made = random_start(random), {}, []
        for name in "ABC":
            text, fields = start, set()
            for _ in range(random.randrange(4)):
                model, word = random.choice([Old, New]), random.choice(["xx", "yy"])
                field, change, is_made = random.choice(OLD_CHANGES + NEW_CHANGES * (model is New))
                if field in fields or random.random() < 0.3:
                    text = run_step(model, text, bool)
                else:
                    text = run_step(model, text, lambda ctx, change=change, word=word: change(ctx, word))
                    fields.add(field)
                    made.append((field, word, is_made))
            branches[name] = Document.parse(text)

        changed = [field for field, _, _ in made]
        shared = {field for field in changed if changed.count(field) > 1}
        joiner = random.choice([Old, New])
        try:
            merged = merging.merge_branches(joiner, Document.parse(start), branches, "P")
        except InvalidContext:
            assert (joiner, bool(shared)) == (Old, True), "handed back with no cause"
            verdicts.add("handed back")
            continue
        if isinstance(merged, merging.Conflict):
            assert any(f"`{field}`" in merged.message for field in shared), merged.message
            verdicts.add("conflict")
            continue
        verdicts.add("merged")
        result, before = codec.load(New, Document.parse(merged.text)), codec.load(Old, Document.parse(start))
        assert all(is_made(result, word) for _, word, is_made in made)
        assert len(result.log) == len(before.log) + changed.count("log")
        after = codec.load(Old, merged)
        assert all(getattr(after, field) == getattr(before, field) for field in Old.model_fields.keys() - changed)
        assert not {merged.masked().get(field) for field in ("card", "token")} & {"xx", "yy"}
    assert {"conflict", "merged"} <= verdicts
