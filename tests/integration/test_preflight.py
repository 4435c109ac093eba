"""`sagas preflight` and `sagas describe`. `tests/workers/test_preflight.py` checks the verdicts on real workers."""

import enum
import io
import json
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal
from uuid import UUID

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from pydantic import (
    AfterValidator,
    AnyUrl,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    Field,
    SecretStr,
    WithJsonSchema,
    create_model,
    field_validator,
    model_validator,
)

from sagas import Retry, Sleep, StateMachine, Transition, carry, operations
from sagas.definition import registry
from sagas.deploys import problems, stored
from sagas.models import SagaEvent, SagaInstance
from sagas.models.recheck import Recheck
from sagas.testing import drain
from tests.lab import provider
from tests.lab.deploys import CHANGES, Code, GoFurther, context, deploy, has_finished, saga, steps, store, waiting_for
from tests.lab.journal import ran
from tests.lab.private import MARKER, acting_for, carrier, new_key
from tests.lab.sagas import Await, Go
from tests.lab.script import Hooks, Script, Scripted
from tests.support.sagas import declare, fresh, scripted


@pytest.fixture(autouse=True)
def _only_this_tests_sagas(configure):
    configure(STALL_TIMEOUT=1)
    registry.blueprints.clear()


def run(*args, **options):
    """Returns what the command printed, and its exit status."""
    output = io.StringIO()
    try:
        call_command("sagas", "preflight", *map(str, args), stdout=output, **{"stderr": io.StringIO(), **options})
    except CommandError as error:
        return output.getvalue(), error.returncode
    return output.getvalue(), 0


def preflight(*args):
    output, status = run("--json", *args)
    report = json.loads(output)
    assert status == (not report["ok"])
    return report


def found(*args):
    return [(each["level"], each["kind"]) for each in preflight(*args)["findings"]]


@pytest.fixture
def described(command, tmp_path):
    """Writes the present declarations to a file, and returns the arguments that compare with it."""

    def described():
        (file := tmp_path / "sagas.json").write_text(command("describe"))
        return "--since", file

    return described


# The manual's tables.

#: Without the stored sagas, nothing shows that these are harmless.
SAFE_ONLY_FOR_THESE_SAGAS = {
    ("delete_a_step_behind_an_irreversible_one", False),
    ("delete_a_step_of_the_arm_that_was_not_taken", False),
    ("add_a_transition", True),
    ("replace_a_step_that_is_committed", False),
    ("replace_a_step_that_is_committed", True),
    ("delete_a_step_of_a_committed_child", False),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("is_back", [pytest.param(False, id="deploy"), pytest.param(True, id="rollback")])
@pytest.mark.slow
def test_it_passes_exactly_when_the_stored_sagas_then_finish(db, described, name, is_back):
    is_safe = CHANGES[name].is_safe_back if is_back else CHANGES[name].is_safe
    [pair] = store(deploy(name, "test.saga", is_new=is_back))
    since = described()
    assert found() == found(*since) == []
    deploy(name, "test.saga", is_new=not is_back)
    verdicts = preflight()["ok"], preflight(*since)["ok"]
    drain(advance=15)
    assert (has_finished(pair), *verdicts) == (
        is_safe,
        is_safe,
        is_safe and (name, is_back) not in SAFE_ONLY_FOR_THESE_SAGAS,
    )


# Stored sagas.


def test_it_groups_by_cause_with_examples_and_the_fix_and_only_reads(db, monkeypatch):
    monkeypatch.setattr(stored, "_IDS_AT_ONCE", 4)
    monkeypatch.setattr(stored, "_ROWS_AT_ONCE", 3)
    sagas = saga("test.saga", steps("AB")).start_many([{}] * 9)
    drain()
    operations.cancel(sagas[-1])
    drain()
    saga("test.saga", context=context(size=int))
    with CaptureQueriesContext(connection) as captured:
        output, status = run()
    examples = ", ".join(sorted(str(each.pk) for each in sagas[:-1])[:3])
    assert (status, output.splitlines()) == (
        1,
        [
            "Failure: The step 'B' of test.saga is gone.",
            f"  Affected: 8, such as {examples}",
            "  Fix: Keep it in `retired_steps`. If its class was renamed, set `name` to the old name.",
            "",
            "Failure: The context of test.saga does not load. Context: size: Field required",
            f"  Affected: 8, such as {examples}",
            f"  Fix: {problems.FIELD_FIX}",
            "",
            "Checked 8 sagas and 0 pending events.",
        ],
    )
    assert {query["sql"].split()[0] for query in captured} == {"SELECT"}
    assert ran(sagas[0].key) == ["A", "B"]


def test_a_failed_saga_and_a_hook_that_was_given_up_on_are_unfinished(db):
    declared = declare(*map(Scripted, "AB"), bases=[Hooks], compensation_retry=Retry(attempts=1))
    for script in scripted(B="fail", undo_A="fail"), scripted(on_completed="raise"), scripted():
        declared.start(script)
    drain()
    declare(*map(Scripted, "AB"), bases=[Hooks], context=context(size=int))
    assert [each["count"] for each in preflight()["findings"]] == [2]


def test_a_step_that_has_taken_its_event_must_still_load_it(db):
    declared = declare(Await(name="Waits"), retry=Retry(delay=60))
    declared.start(scripted(receive="raise ok"), key="k")
    declared.send("k", Go())
    drain()
    waiting_for("test.saga", GoFurther(miles=1))
    report = preflight()
    assert (report["events"], [each["kind"] for each in report["findings"]]) == (0, ["event"])


def test_an_ended_saga_counts_while_it_is_owed_a_recheck(db):
    bank = provider.Provider()
    ended = declare(provider.Pay(bank), provider.Refuses(), context=provider.Order).start({})
    drain()
    declare(provider.Pay(bank), context=create_model("Order", __base__=provider.Order, size=int))
    assert (fresh(ended).state, found()) == ("compensated", [("failure", "context")])
    declare(provider.Refuses(), context=provider.Order)
    assert found() == [("warning", "step")]
    registry.blueprints.clear()
    assert found() == [("failure", "saga")]
    declare(provider.Pay(bank), context=provider.Order)
    drain(advance=2 * 86_400)
    registry.blueprints.clear()
    assert preflight()["sagas"] == 0


def test_a_step_that_is_owed_its_clean_up_is_a_failure(db):
    rest = [Scripted("B", irreversible=True), Await()]
    declare(Scripted("A", always_undo=True), *rest).start({})
    drain()
    declare(*rest)
    assert found() == [("failure", "step")]


def test_a_transition_under_way_needs_the_phase_of_its_on_failure(db):
    def dunning(name):
        phase = enum.StrEnum("Phase", ["due", "paid", name])
        charge = Scripted("Charge", retry=Retry(delay=60))

        class Subscription(StateMachine[Script]):
            name, phases, initial, final = "test.machine", phase, phase.due, list(phase)[1:]
            transitions = [Transition(phase.due, after=0, to=phase.paid, step=charge, on_failure=list(phase)[2])]

        return Subscription

    dunning("late").start(scripted(Charge="raise"))
    drain()
    dunning("overdue")
    assert [each["cause"] for each in preflight()["findings"]] == ["The phase 'late' of test.machine is gone."]


class Tenant:
    name, required = "tenant", True
    capture, restore = carry.language.capture, carry.language.restore


class Forgetful(Tenant):
    def restore(self, value):
        raise LookupError("No such tenant.")


@pytest.mark.parametrize(
    ("before", "after", "is_declared"),
    [([Tenant()], [], True), ([], [Tenant()], True), ([Tenant()], [Forgetful()], False)],
    ids=["removed", "newly required", "cannot restore"],
)
def test_carriers(db, configure, described, before, after, is_declared):
    configure(CARRY=before)
    [pair] = store(Code(saga("test.saga")))
    since = described()
    assert found() == []
    configure(CARRY=after)
    assert (found(), found(*since)) == ([("failure", "carrier")], [("failure", "carrier")] * is_declared)
    drain(advance=15)
    assert not has_finished(pair)


def test_a_queue_must_be_configured_and_served(db, settings, described):
    store(Code(saga("test.saga", queue="other")))
    since = described()
    saga("test.saga")
    for source in (), since:
        assert (found(*source), found(*source, "--queue", "other")) == ([("failure", "queue")], [])
    settings.RQ_QUEUES = {"default": settings.RQ_QUEUES["default"]}
    assert "'other' is not in RQ_QUEUES" in run()[0]
    with pytest.raises(CommandError, match="--queue needs the queue 'other'"):
        call_command("sagas", "preflight", "--queue", "other")


def test_a_field_that_seems_renamed_is_a_warning(db, described):
    store(Code(saga("test.saga", context=context(amount=(int, 0))), {"amount": 5}))
    since = described()
    saga("test.saga", context=context(size=(int, 0)))
    assert found() == found(*since) == [("warning", "context")]


@pytest.mark.parametrize("column", ["context_json", "progress_json", "plan_json", "carried_json"])
def test_a_damaged_row_is_a_cause_and_hides_no_other(db, column):
    [[damaged, sound]] = store(Code(saga("test.saga", steps("AB"))))
    SagaInstance.objects.filter(pk=damaged.pk).update(**{column: '{"cut'})
    saga("test.saga")
    examples = [each["examples"] for each in preflight()["findings"]]
    assert ([str(damaged.pk)] in examples, any(str(sound.pk) in each for each in examples)) == (True, True)


class Picky(Script):
    @field_validator("done")
    @classmethod
    def refuse(cls, done):
        if done == ["stop"]:
            raise KeyboardInterrupt
        raise ValueError(f"\x1b[2J{done}")


def test_messages_that_all_differ_are_bounded_and_escaped(db, monkeypatch):
    monkeypatch.setattr(problems, "_MOST_CAUSES", 2)
    declare(Sleep(60)).start_many([{"done": [letter]} for letter in "abcde"])
    declare(Sleep(60), context=Picky)
    assert [(each["kind"], each["count"]) for each in preflight()["findings"]] == [
        ("other", 3),
        ("context", 1),
        ("context", 1),
    ]
    assert "\x1b" not in run()[0]


def test_an_interrupted_check_shows_what_it_found_and_does_not_pass(db):
    declared = declare(Sleep(60))
    first, second = sorted(declared.start_many([{}] * 2), key=lambda each: each.pk)
    SagaInstance.objects.filter(pk=second.pk).update(context_json='{"done": ["stop"]}')
    declare(Sleep(60), context=Picky)
    output, status = run("--json")
    report = json.loads(output)
    assert (status, report["ok"], report["complete"], report["sagas"]) == (130, False, False, 1)
    assert report["findings"][0]["examples"] == [str(first.pk)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_drawn_only_on_a_terminal(db):
    store(Code(saga("test.saga")))
    streams = Terminal(), io.StringIO()
    assert {run(stderr=each) for each in streams} == {
        ("Checked 2 sagas and 2 pending events. Nothing would break.\n", 0)
    }
    assert ("100%" in streams[0].getvalue(), streams[1].getvalue()) == (True, "")


# Declarations. These tests have no access to the database.


class Line(BaseModel):
    sku: str
    parts: list["Line"] = []


def model(**fields):
    return create_model("Inner", **fields)


def migrating(mode):
    convert = (lambda cls, data: data) if mode == "before" else (lambda cls, data, handler: handler(data))
    return create_model("Inner", __validators__={"migrate": model_validator(mode=mode)(classmethod(convert))}, size=int)


def colour(names):
    return enum.StrEnum("Colour", names)


@pytest.mark.parametrize(
    ("old", "new", "level"),
    [
        (int, float, None),
        (int, Decimal, None),
        (int, int | None, None),
        (str, SecretStr, None),
        (UUID, str, None),
        (list[int], Any, None),
        (Literal["a"], Literal["a", "b"], None),
        (Literal["a", 1], str | int, None),
        (colour("red"), colour("red blue"), None),
        (colour("red"), str, None),
        (Annotated[int, Field(gt=0, le=5)], Annotated[int, Field(ge=0, le=9)], None),
        (tuple[int, int], list[int], None),
        (Line, Line | None, None),
        (model(a=int) | model(b=int), model(b=int) | model(a=int) | str, None),
        (model(a=int, b=int), model(a=int), None),
        (model(a=int), dict[str, int], None),
        (Annotated[int, WithJsonSchema({"type": ["odd"]})], Annotated[int, WithJsonSchema({"type": ["odd"]})], None),
        (float, int, "failure"),
        (int, str, "failure"),
        (int | None, int, "failure"),
        (Any, int, "failure"),
        (str, UUID, "failure"),
        (str, AnyUrl, "failure"),
        (datetime, date, "failure"),
        (datetime, AwareDatetime, "failure"),
        (str, colour("red"), "failure"),
        (colour("red blue"), colour("red"), "failure"),
        (str, Annotated[str, Field(max_length=5)], "failure"),
        (Decimal, Annotated[Decimal, Field(decimal_places=2)], "failure"),
        (Annotated[int, Field(ge=0)], Annotated[int, Field(gt=0)], "failure"),
        (list[str], list[int], "failure"),
        (list[int], tuple[int, int], "failure"),
        (dict[str, str], dict[str, int], "failure"),
        (dict[str, int], dict[UUID, int], "failure"),
        (dict[str, int], model(a=int), "failure"),
        (list[model(a=int) | None], list[model(a=int, b=int) | None], "failure"),
        (Line, model(sku=str, parts=(list[model(sku=int)], [])), "failure"),
        (str, Annotated[int, BeforeValidator(int)], "warning"),
        (str | None, Annotated[int, BeforeValidator(int)], "warning"),
        (model(amount=int), migrating("before"), "warning"),
        (model(amount=int), migrating("wrap"), "warning"),
        (int, Annotated[int, AfterValidator(abs)], "warning"),
        (model(a=(int, 0)), model(a=int), "warning"),
    ],
)
def test_a_type_may_be_widened_and_not_narrowed(described, old, new, level):
    declare(Sleep(1), context=context(title=(old, ...)))
    since = described()
    declare(Sleep(1), context=context(title=(new, ...)))
    findings = preflight(*since)["findings"]
    assert {each["level"] for each in findings} == {level} - {None}
    assert all("the field title" in each["cause"] for each in findings)


def test_a_retired_step_that_is_removed_is_a_warning_and_a_live_one_a_failure(described):
    declare(*steps("AB"), retired_steps=steps("C"))
    since = described()
    declare(*steps("A"))
    assert [(each["level"], each["cause"]) for each in preflight(*since)["findings"]] == [
        ("failure", "The step 'B' of test.saga is gone."),
        ("warning", "The step 'C' of test.saga is gone."),
    ]


def test_the_description_ignores_order_wording_and_defaults(command):
    declare(*steps("AB"), context=context(a=int, b=int, c=(date, date(2020, 1, 1))))
    first = command("describe")
    declare(*steps("BA"), context=context(c=(date, date(2021, 1, 1)), b=(int, Field(description="More")), a=int))
    assert command("describe") == first


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_is_read_as_windows_saves_it_and_from_a_pipe(command, encoding):
    declare(*steps("AB"))
    content = command("describe").replace("\n", "\r\n").encode(encoding)
    declare(*steps("A"))
    assert "The step 'B'" in run("--since", "-", stdin=io.BytesIO(content))[0]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda text: "", "It is empty"),
        (lambda text: '{"name": "a package"}', "not written by `sagas describe`"),
        (lambda text: "Traceback\n" + text, "Line 1: expected a JSON object"),
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: text * 2, "more than one JSON object"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "the version 2"),
        (lambda text: text.replace('"steps"', '"stops"'), r"damaged at sagas.test.saga.steps: Field required"),
        (lambda text: text.replace('"$ref": "Line"', '"$ref": "Lime"'), "'Lime' leads nowhere"),
        (None, "cannot read .* No such file"),
    ],
)
def test_a_file_that_is_not_ours_is_refused_with_the_cause(described, spoil, said):
    declare(Sleep(1), context=context(line=Line))
    flag, file = described()
    file.write_text(spoil(file.read_text())) if spoil else file.unlink()
    with pytest.raises(CommandError, match=said):
        call_command("sagas", "preflight", flag, str(file))


# Encrypted and erased sagas.


@pytest.mark.django_db
@pytest.mark.parametrize("carriers", [[], [carrier]], ids=["context", "carried"])
def test_encrypted_sagas_pass_with_their_key_and_are_one_cause_without_it(configure, carriers):
    old, new = new_key(), new_key()
    configure(ENCRYPTION_KEYS=[old], CARRY=carriers)
    waits = declare(Await(), context=Script)
    with acting_for(MARKER):
        waits.start(scripted(A=MARKER), key="k")
    configure(ENCRYPTION_KEYS=[new, old])
    assert found() == []
    configure(ENCRYPTION_KEYS=[new])
    assert found() == [("failure", "encryption")]
    for output, status in run(), run("--json"):
        assert (status, "fingerprint" in output, "rotate-keys" in output) == (1, True, True)
        assert not any(secret in output for secret in (old, new, MARKER))


@pytest.mark.django_db
def test_an_encrypted_context_is_held_to_the_new_code(configure):
    configure(ENCRYPTION_KEYS=[new_key()])
    declare(Sleep(60), context=provider.Order).start({"email": MARKER})
    registry.blueprints.clear()
    declare(Sleep(60), context=create_model("Order", __base__=provider.Order, country=(str, ...)))
    assert found() == [("failure", "context")]
    assert MARKER not in run()[0]


@pytest.mark.django_db
def test_erased_sagas_and_events_stop_no_deploy():
    erased = declare(provider.Pay(provider.Provider()), context=provider.Order).start({}, key="k")
    drain()
    erased = operations.erase(erased)
    Recheck.objects.create(saga=erased, queue=erased.queue, due_at=erased.created_at)
    pending = {"state": "pending", "queue": erased.queue, "created_at": erased.created_at}
    SagaEvent.objects.create(
        saga_type=erased.saga_type, key="k", name="Go", payload_json=erased.context_json, **pending
    )
    assert found() == []
    SagaInstance.objects.update(state="failed")  # A late result reopens a saga like this.
    assert found() == [("warning", "context")]
