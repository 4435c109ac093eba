"""The keys under which progress is stored. A field with no key would be lost at each checkpoint."""

import ast
import json
from dataclasses import fields
from pathlib import Path

import sagas
from sagas.definition.shape import NODE_KEYS, Node
from sagas.engine.progress import GROUPS, Ancestry, Progress
from sagas.models.progress import ANCESTRY_KEYS, EXTENSION_KEYS, RUN_MODE_KEYS, STORED_KEYS

IN_COLUMNS = {"plan", "shape", "state", "index", "reason", "last_error", "original_error", "phase", "action.attempt"}
RELEASED_KEYS = """
    marks backward deadline cancel_requested sealed seal_confirmed rounds locks grip exposure failures losses recoveries
    alone vacating not_before stalled_since polling_since polls admitted detour stray reopened was_completed kin
    allowance pledged hook_held pledges brood released halted joining blocked waiting_since wait_until event elapsed
    target_phase target_state trigger timers_passed hook hook_attempt hook_error hook_given_up
"""
OWN_FIELDS = {each.name for each in fields(Progress)} - set(GROUPS)
GROUPED_FIELDS = {f"{name}.{each.name}" for name, group in GROUPS.items() for each in fields(group)}


def test_every_field_has_one_key():
    stored = [key.attribute for key in (*STORED_KEYS.values(), *EXTENSION_KEYS.values())]
    assert sorted([*stored, *IN_COLUMNS, "action.run_mode"]) == sorted(OWN_FIELDS | GROUPED_FIELDS)
    assert sorted(ANCESTRY_KEYS.values()) == sorted(each.name for each in fields(Ancestry))
    assert sorted(NODE_KEYS.values()) == sorted(each.name for each in fields(Node))


def test_every_released_key_is_still_read():
    known = {*STORED_KEYS, *RUN_MODE_KEYS.values()}
    assert set(RELEASED_KEYS.split()) <= known
    assert list(ANCESTRY_KEYS) == ["ancestors", "path", "label", "tolerated", "owner", "phase", "types"]
    assert {"kind", "optional", "then", "otherwise", "concurrency", "tolerant", "branches"} <= set(NODE_KEYS)
    for file in Path(__file__).parent.glob("*.json"):
        for row in json.loads(file.read_text()):
            assert set(json.loads(row["fields"].get("progress_json", "{}"))) <= known


def test_only_the_engine_changes_a_progress():
    """By convention, a progress is called `p` or `progress`."""
    root, found = Path(sagas.__file__).parent, []
    for file in root.rglob("*.py"):
        if file.parent.name != "engine" and file != root / "models" / "progress.py":
            for node in ast.walk(ast.parse(file.read_text())):
                is_write = isinstance(node, ast.Attribute) and (type(node.ctx) is ast.Store or node.attr == "set_mark")
                if is_write and {"p", "progress"} & set(ast.unparse(node.value).split(".")):
                    found.append(f"{file.relative_to(root)}: {ast.unparse(node)}")
    assert found == []
