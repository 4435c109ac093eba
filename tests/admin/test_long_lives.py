"""What the pages show of late sagas, commits, dates, failure transitions and clean-ups."""

import enum
import json
from datetime import UTC, datetime, timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from sagas import Event, Parallel, Sleep, StateMachine, Transition, operations
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.integration.test_trees import child
from tests.lab.sagas import Go
from tests.lab.script import Script
from tests.lab.trees import Act, Each, Undoable
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


class Quit(Event):
    pass


class Phase(enum.Enum):
    ACTIVE, PAST_DUE, ENDED = "active", "past due", "ended"


def renewal(ctx):
    return datetime(2999, 1, 2, tzinfo=UTC)


def subscription(*, commit=True):
    class Subscription(StateMachine[Script]):
        name, phases, initial, final = "test.subscription", Phase, Phase.ACTIVE, Phase.ENDED
        charge, both = Undoable("Charge"), Parallel(Undoable("P"), Each(child(Act("C")), count=2), name="Both")
        transitions = [
            Transition(Phase.ACTIVE, on=Go, step=charge, to=Phase.ACTIVE, commit=commit, on_failure=Phase.PAST_DUE),
            Transition(Phase.ACTIVE, on=Quit, step=both, to=Phase.PAST_DUE),
            Transition([Phase.ACTIVE, Phase.PAST_DUE], at=renewal, to=Phase.ENDED),
        ]

    return Subscription


def cleaned_up():
    build = Undoable("Machine")
    build.always_undo = True
    return declare(build, Act("Image"), name="test.build")


@pytest.mark.slow
def test_a_late_saga_has_its_sentence_its_group_and_dismiss(admin_client):
    slow = declare(Sleep(10**5), name="test.slow", expected_within=60)
    saga, root = slow.start({}, key="own"), declare(Each(child(Sleep(10**5), expected_within=60), count=1)).start({})
    drain(61)
    for each in saga, root:
        page = admin_client.get(url(each))
        assert "It is late: it was expected to end by" in text(page)
        assert "dismiss" in [button["name"] for button in page.context["buttons"]]
    assert text(admin_client.get(LIST)).count("Waiting Late") == 2
    assert "1 saga test.slow The first was expected" in text(admin_client.get(LIST + "overview/"))
    assert listed(admin_client.get(LIST + "?late=test.slow")) == ["own"]
    confirm(admin_client, choose(admin_client, "dismiss", [saga], "?late=test.slow", select_all=True), note="Known.")
    confirm(admin_client, admin_client.get(url(root, "dismiss")), note="Known.")
    assert (SagaInstance.objects.needs_attention().exists(), fresh(saga).state) == (False, "waiting")


def test_a_machine_shows_what_stands_its_date_and_its_failure_transition(admin_client, command):
    saga = (declared := subscription()).start({}, key="k")
    for _ in range(2):
        declared.send("k", Go())
    drain()
    page = text(admin_client.get(url(saga)))
    for words in "Committed, and never undone: Charge.", "Quit until 2999-01-02", "at 2999-01-02 00:00":
        assert words in page
    assert ("Go: Charge, commit" in page, "active → past due: if Charge fails" in page) == (True, True)
    diagram = command("diagram", "test.subscription")
    assert ('Charge, commit"' in diagram, '-.->|"if Charge fails"| phase1' in diagram) == (True, True)
    assert '"at renewal"' in diagram

    declared.send("k", Quit())
    drain()
    page = admin_client.get(url(saga))
    assert "3. Both Done Branch 1 P Done Branch 2 Each Done Completed: 2" in text(page)
    assert "What it has committed stands" in text(admin_client.get(url(saga, "cancel")))
    operations.cancel(saga)
    drain()
    assert "undone back to its last commit. Committed, and never undone: Charge." in text(admin_client.get(url(saga)))
    assert "applies to none of them" in text(choose(admin_client, "restart", [saga]))


def test_the_page_of_a_machine_with_10000_visits_stays_small(admin_client):
    saga = subscription(commit=False).start({})
    drain(advance=timedelta())
    sizes = []
    for visits in 100, 10_000:
        progress = {**json.loads(fresh(saga).progress_json), "marks": "df" * (visits // 2)}
        plan = json.dumps(["Charge"] * visits)
        SagaInstance.objects.update(plan_json=plan, progress_json=json.dumps(progress), current_step_index=visits)
        with CaptureQueriesContext(connection) as queries:
            page = admin_client.get(url(saga))
        sizes.append((len(queries), len(page.content)))
    assert (sizes[1][0], sizes[1][1] < sizes[0][1] + 500) == (sizes[0][0], True)
    assert "10000. Charge" in text(page)


def test_a_clean_up_is_not_called_an_undo(admin_client, command):
    saga = cleaned_up().start(scripted(undo_Machine="fail ok"))
    drain()
    page = text(admin_client.get(url(saga)))
    assert ("Every step succeeded, but the clean-up of Machine failed" in page, "Retry clean-up" in page) == (
        True,
        True,
    )
    operations.retry(saga)
    assert "Machine is being cleaned up" in text(admin_client.get(url(saga)))
    assert "applies to none of them" in text(choose(admin_client, "cancel", [saga]))
    drain()
    assert "1. Machine Cleaned up always undone 2. Image Done" in text(admin_client.get(url(saga)))
    assert 'step1 --> clean0["clean up Machine"]\n    clean0 --> completed' in command("diagram", "test.build")
