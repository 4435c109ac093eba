"""The manual's examples run, and its reference is complete. `tests/packaging` follows the tutorial."""

import inspect
import re
import shlex
import sys
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

import pytest
from django.db import transaction

import sagas
from sagas import Sleep, _conf, errors, typing
from sagas.management.commands.sagas import VERBS, Command
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing import drain
from tests.support.cluster import ROOT
from tests.support.sagas import declare, fresh

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem != "tutorial"], ids=lambda page: page.name
)
def test_the_examples_run(db, page, monkeypatch):
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    module.payments, module.warehouse, module.courier = Mock(), Mock(), Mock()
    module.payments.charge.return_value = SimpleNamespace(id="ch_1", declined=False)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), vars(module))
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


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], page


def test_the_reference_names_everything():
    checks = re.findall(r"sagas\.[EW]\d{3}", "".join(path.read_text() for path in ROOT.glob("sagas/**/*.py")))
    names = [*sagas.__all__, *errors.__all__, *typing.__all__, *_conf.NAMES, *HistoryEntry.Outcome.values, *checks]
    names += [f"`{verb.name}" for verb in VERBS]
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in names if name not in reference] == []


def test_the_recipe_for_a_type_of_ones_own_stores_it_exactly(db):
    names = {}
    for block in blocks(ROOT / "docs/writing-sagas.md", "python")[:2]:
        exec(compile(block, "recipe", "exec", dont_inherit=True), names)
    money = names["Money"]("0.10", "EUR")
    saga = declare(Sleep(0), context=names["Invoice"]).start({"total": money})
    drain()
    assert (fresh(saga).state, fresh(saga).context.total) == ("completed", money)
    assert str(fresh(saga).context.total.amount) == "0.10"
