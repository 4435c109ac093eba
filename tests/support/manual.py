"""Runs the examples of the manual's pages."""

import re
import sys
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

from tests.support.cluster import ROOT

DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(monkeypatch, page, count=None):
    """Runs a page's examples, or its first few, and returns the module that holds their names."""
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    module.payments, module.warehouse, module.courier, module.cloud = Mock(), Mock(), Mock(), Mock()
    module.payments.charge.return_value = SimpleNamespace(id="ch_1", declined=False)
    for block in blocks(page, "python")[:count]:
        exec(compile(block, page.name, "exec"), vars(module))
    return module
