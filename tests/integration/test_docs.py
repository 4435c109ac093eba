"""The manual's examples run, and its reference is complete. `tests/packaging` follows the tutorial."""

import inspect
import re
import shlex
from datetime import timedelta
from functools import partial
from types import ModuleType

import pytest
from django.db import connection, transaction
from django.http import HttpResponse
from django.urls import path

import sagas
from sagas import Sleep, _conf, errors, typing
from sagas.management.commands.sagas import VERBS, Command
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing import assert_ran, drain
from tests.support import manual
from tests.support.cluster import ROOT
from tests.support.manual import DOCS, blocks
from tests.support.sagas import declare, fresh

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """Each link that stays in the repository, as its file and its anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture
def run_examples(db, monkeypatch):
    return partial(manual.run_examples, monkeypatch)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem != "tutorial"], ids=name_of
)
def test_the_examples_run(run_examples, page):
    module = run_examples(page)
    drain()
    assert not SagaInstance.objects.exclude(state="completed").exists()
    for test in [value for name, value in vars(module).items() if name.startswith("test_")]:
        with transaction.atomic():
            test(*[None] * len(inspect.signature(test).parameters))
            transaction.set_rollback(True)


def test_every_command_line_parses():
    lines = [line for page in PAGES for line in re.findall(r"^\$ python manage.py sagas (.*)", page.read_text(), re.M)]
    parser = Command().create_parser("manage.py", "sagas")
    assert len([parser.parse_args(shlex.split(line)) for line in lines]) > 5


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    assert [(file, anchor) for file, anchor in links(page) if anchor and anchor not in anchors(file)] == []


def test_the_index_links_to_every_page():
    linked = {file for file, _ in links(DOCS / "index.md")}
    assert set(DOCS.rglob("*.md")) - linked == {DOCS / "index.md"}


def test_the_pages_that_the_code_names_exist():
    named = re.findall(r"docs/[\w/-]+\.md", "".join(file.read_text() for file in ROOT.glob("sagas/**/*.py")))
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_names_everything():
    checks = re.findall(r"sagas\.[EW]\d{3}", "".join(file.read_text() for file in ROOT.glob("sagas/**/*.py")))
    names = [*sagas.__all__, *errors.__all__, *typing.__all__, *_conf.NAMES, *HistoryEntry.Outcome.values, *checks]
    names += [f"`{verb.name}" for verb in VERBS]
    reference = "".join(page.read_text() for page in DOCS.glob("reference/*.md"))
    assert [name for name in names if name not in reference] == []


def test_the_recipe_for_a_type_of_ones_own_stores_it_exactly(run_examples):
    example = run_examples(DOCS / "guides/writing-sagas.md")
    money = example.Money("0.10", "EUR")
    saga = declare(Sleep(0), context=example.Invoice).start({"total": money})
    drain()
    assert (fresh(saga).state, fresh(saga).context.total) == ("completed", money)
    assert str(fresh(saga).context.total.amount) == "0.10"


@pytest.fixture
def serve(client, admin_user, settings, monkeypatch):
    """Posts to a view under ATOMIC_REQUESTS, as a user who is logged in."""
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    client.force_login(admin_user)

    def serve(view):
        settings.ROOT_URLCONF = urls = ModuleType("urls")
        urls.urlpatterns = [path("", view)]
        return client.post("/")

    return serve


def test_the_view_starts_a_saga_that_runs_after_the_response(transactional_db, run_examples, serve, admin_user):
    example = run_examples(DOCS / "guides/starting.md", 1)
    response = serve(example.close_account)
    admin_user.refresh_from_db()
    assert (response.status_code, response.json()["state"], admin_user.is_active) == (202, "pending", False)
    example.payments.stop_billing.assert_not_called()
    drain()
    assert SagaInstance.objects.about(admin_user).get().state == "completed"


def test_a_view_that_raises_leaves_no_saga(transactional_db, run_examples, serve, admin_user):
    example = run_examples(DOCS / "guides/starting.md", 1)

    def raises_afterwards(request):
        example.close_account(request)
        assert SagaInstance.objects.exists()
        raise LookupError

    with pytest.raises(LookupError):
        serve(raises_afterwards)
    admin_user.refresh_from_db()
    assert (SagaInstance.objects.exists(), admin_user.is_active) == (False, True)


def test_a_view_can_run_a_saga_only_outside_the_requests_transaction(transactional_db, run_examples, serve):
    example = run_examples(DOCS / "guides/starting.md", 1)

    def view(request):
        return HttpResponse(example.CloseAccount.run({"user_id": 7}).state)

    with pytest.raises(errors.InsideTransaction):
        serve(view)
    assert serve(transaction.non_atomic_requests(view)).content == b"completed"


@pytest.mark.parametrize(
    ("lost_replies", "state", "charge_id", "ran"),
    [(1, "completed", "ch_1", ["Charge"] * 2), (3, "compensated", None, ["Charge"] * 3 + ["undo Charge"])],
)
def test_a_lost_reply_goes_as_its_timeline_says(run_examples, lost_replies, state, charge_id, ran):
    payments = run_examples(DOCS / "guides/calling-other-systems.md", 1).payments
    payments.charge.side_effect = [*[TimeoutError] * lost_replies, payments.charge.return_value]
    drain(advance=timedelta(minutes=1))
    saga = SagaInstance.objects.get()
    assert_ran(saga, ran)
    assert (saga.state, saga.context.charge_id) == (state, charge_id)
    (key,) = {call.kwargs["key"] for call in payments.charge.call_args_list}
    refunded = [call.kwargs["charge_key"] for call in payments.refund.call_args_list]
    assert refunded == ([key] if state == "compensated" else [])
