"""Trees of sagas, as an operator sees them."""

import html
import json
import re

import pytest
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from prometheus_client import CollectorRegistry

from sagas import If, Parallel
from sagas.models import SagaInstance
from sagas.prometheus import SagaCollector
from sagas.testing import drain
from tests.lab.journal import ran
from tests.lab.sagas import Held
from tests.lab.trees import Act, Each, Item, Undoable
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


def child(*steps):
    return declare(Undoable("R"), *steps, name="test.child", context=Item)


def play(*steps, **script):
    saga = declare(*steps).start(scripted(**script), key="k")
    drain()
    return fresh(saga)


@pytest.fixture
def root():
    """Z failed, and the undos of two of its three grandchildren are stuck. They work when they are retried."""
    return play(
        Undoable("A"),
        Parallel(Each(child(), concurrency=3), [Undoable("B"), Undoable("C")], name="Both"),
        If(lambda ctx: False, then=[Undoable("T")], otherwise=[Undoable("O")], name="Which"),
        Undoable("Z"),
        Z="fail",
        undo_R1="fail ok",
        undo_R2="fail ok",
    )


def stuck():
    return list(SagaInstance.objects.filter(saga_type="test.child", state="failed").order_by("pk"))


def click(client, page, label):
    links = re.findall(r'<a [^>]*href="([^"]*)"[^>]*>([^<]*)</a>', page.text)
    (address,) = {html.unescape(address) for address, words in links if words == label}
    return client.get(page.wsgi_request.path + address if address.startswith("?") else address)


def rows(page):
    return set(page.context["cl"].result_list)


def test_roots_are_listed_unless_children_are_asked_for(admin_client, root):
    page = admin_client.get(LIST)
    assert rows(page) == rows(admin_client.get(LIST + "?q=k")) == {root}
    assert rows(click(admin_client, page, "Children")) == set(SagaInstance.objects.exclude(pk=root.pk))
    assert rows(admin_client.get(LIST, {"q": stuck()[0].key})) == {stuck()[0]}
    assert rows(admin_client.get(LIST + "?saga_type=test.saga")) == {root}
    assert rows(admin_client.get(LIST + "?saga_type=test.child&state=failed")) == set(stuck())
    assert rows(admin_client.get(LIST + "?step=R&state=failed")) == set(stuck())


@pytest.mark.parametrize("value", ["x", ".", "{pk}", "{pk}.x", "{pk}.-1", "{pk}.99999999999999999999", "\0"])
def test_a_malformed_group_lists_no_child(admin_client, root, value):
    page = admin_client.get(LIST, {"children": value.format(pk=root.pk)}, follow=True)
    assert rows(page) <= {root}


def test_the_counts_by_state_link_to_those_children(admin_client, root):
    page = admin_client.get(url(root))
    assert rows(click(admin_client, page, "Failed: 2")) == set(stuck())
    assert [row.context.number for row in rows(click(admin_client, page, "Compensated: 1"))] == ["3"]


def test_the_page_draws_the_branches_and_the_arm_not_taken(admin_client, root):
    page = text(admin_client.get(url(root)))
    assert "Branch 2 B Undone C Undone" in page
    assert "3. Which Decided Then T Not taken Otherwise O Undone 4. Z Failed" in page


def test_one_click_leads_to_the_stuck_child_and_one_back(admin_client, root):
    page = click(admin_client, admin_client.get(url(root)), "Each, child 2")
    assert (page.context["saga"], "the undo of R failed (R says no)" in text(page)) == (stuck()[1], True)
    assert click(admin_client, page, "Back to the root").context["saga"] == root
    branch = click(admin_client, page, "Back to its parent")
    assert click(admin_client, branch, "Back to its parent").context["saga"] == root


def test_the_page_says_when_more_children_are_stuck_than_it_names(admin_client):
    undos = {f"undo_R{number}": "fail" for number in range(1, 12)}
    page = text(admin_client.get(url(play(Each(child(), count=11, concurrency=11), Undoable("Z"), Z="fail", **undos))))
    assert "Stuck children These are the first 10. Failed Each, child 1 R: R says no" in page


def test_what_is_still_in_effect_covers_the_tree(admin_client, root):
    assert "Still in effect: A and R (2 times)." in text(admin_client.get(url(root)))


def test_a_branch_that_has_yet_to_be_undone_reads_as_the_steps_of_its_saga_do(admin_client):
    saga = play(Parallel(Undoable("B"), Act("Q")), Undoable("Y"), Undoable("Z"), Z="fail", undo_Y="fail")
    page = text(admin_client.get(url(saga)))
    assert "Still in effect: B and Y." in page
    assert "Branch 1 B Undo still owed Branch 2 Q Nothing to undo" in page


def test_what_is_in_effect_is_named_in_the_order_of_the_plan(admin_client):
    steps = Undoable("A"), Parallel(Each(child(), count=2), Undoable("B")), Undoable("C"), Held()
    assert "Still in effect: A, R (2 times), B and C." in text(admin_client.get(url(play(*steps))))


def test_a_retry_of_the_root_repairs_every_child(admin_client, root):
    confirm(admin_client, click(admin_client, admin_client.get(url(root)), "Retry what is stuck"))
    drain()
    assert (fresh(root).state, sorted(ran("k")[-3:])) == ("compensated", ["undo A", "undo R1", "undo R2"])


def test_repairing_the_children_resumes_the_root(admin_client, root):
    for each, repair in zip(stuck(), ["retry", "mark_done"], strict=True):
        assert fresh(root).state == "failed"
        assert "Nothing was done" not in text(
            confirm(admin_client, admin_client.get(url(each, repair)), note="By hand.")
        )
        drain()
    assert (fresh(root).state, ran("k")[-2:]) == ("compensated", ["undo R1", "undo A"])


def test_each_page_offers_only_the_repairs_that_apply(admin_client, root):
    def offered(saga):
        return {button["name"] for button in admin_client.get(url(saga)).context["buttons"]}

    assert offered(root) == {"retry", "escalate", "resolve"}
    assert offered(stuck()[0]) == {"retry", "mark_done", "escalate"}


@pytest.mark.parametrize("query", ["?attention=needed", "?children=all&state=failed"])
def test_a_retry_from_the_list_repairs_the_tree(admin_client, root, query):
    chosen = rows(admin_client.get(LIST + query))
    confirm(admin_client, choose(admin_client, "retry", chosen, query))
    drain()
    assert fresh(root).state == "compensated"


def test_a_root_that_still_runs_is_flagged_for_its_stuck_child(admin_client):
    steps = Undoable("S"), Held()
    saga = play(Each(child(*steps), count=2, concurrency=2, tolerate_failures=True), S1="fail", undo_R1="fail")
    page = admin_client.get(LIST + "?attention=needed")
    assert (saga.state, listed(page), "Child stuck" in text(page)) == ("waiting", ["k"], True)
    assert click(admin_client, admin_client.get(url(saga)), "Each, child 1").context["saga"] == stuck()[0]


def test_a_root_counts_once(admin_client, command, root):
    tiles = text(admin_client.get(LIST))
    assert re.search(r"1 Needs attention .* 0 Compensated 1 Failed", tiles), tiles

    overview = admin_client.get(LIST + "overview/").context
    totals = {each["name"]: [(state, count) for state, _, count in each["totals"]] for each in overview["types"]}
    assert totals["test.saga"] == [("failed", "1")]
    assert [(group["step"], group["count"]) for group in overview["groups"]] == [("R", "2")]

    with pytest.raises(CommandError, match=r"Failed sagas or hooks: 1\."):
        command("health")

    metrics = CollectorRegistry()
    metrics.register(SagaCollector())
    assert metrics.get_sample_value("sagas_needing_attention") == 1
    for state, count in ("failed", 1), ("compensated", 0):
        assert metrics.get_sample_value("sagas", {"saga_type": "test.saga", "state": state}) == count


@pytest.mark.parametrize("many", [60, pytest.param(10_000, marks=pytest.mark.slow)])
def test_the_number_of_queries_does_not_grow_with_the_children(admin_client, many):
    def queries(count):
        saga = declare(Parallel(Each(child(Held()), count=count, concurrency=2), Undoable("B"))).start(scripted())
        drain()
        with CaptureQueriesContext(connection) as made:
            page = admin_client.get(url(saga))
        assert f"Pending: {count - 2:,} Waiting: 2" in text(page)
        return len(made)

    assert queries(10) == queries(many)


def test_the_command_lists_and_shows_a_tree(command, root):
    def ids(*options):
        return {each["id"] for each in json.loads(command("list", "--json", *options))}

    assert ids() == ids("--needs-attention") == ids("--key", "k") == {str(root.pk)}
    assert ids("--children") == {str(each.pk) for each in SagaInstance.objects.exclude(pk=root.pk)}
    assert ids("--children", "--type", "test.child", "--needs-attention") == {str(each.pk) for each in stuck()}
    assert ids("--type", "test.child") == ids("--children", "--type", "test.child") != set()
    shown, first = " ".join(command("show", "k").split()), stuck()[0]
    assert "Still in effect: A and R (2 times)." in shown
    assert "T not taken O undone" in shown
    assert f"{first.pk} Each, child 1 failed R says no" in shown
    assert f"It is part of {first.parent_id}." in command("show", str(first.pk))


def test_the_diagram_forks_and_joins(command, root):
    chart = command("diagram", "test.saga")
    names = dict(re.findall(r'\b(step\d+)[\[{]"(\w+)', chart))
    edges = {names[a] + arm + names[b] for a, arm, b in re.findall(r"\b(step\d+) --(>\S*) (step\d+)", chart)}
    assert edges == {
        *("A>Both", "Both>Each", "Each>R", "R>Which", "Both>B", "B>C", "C>Which"),
        *("Which>|then|T", "Which>|otherwise|O", "T>Z", "O>Z"),
    }
