import re
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from pins import files

PYPROJECT = tomllib.loads((files.ROOT / "pyproject.toml").read_text())
PIN = r"[\w.-]+==[\w.]+( ; [\w .'<>=!*()]+)?( \\\n    --hash=sha256:[0-9a-f]{64})+\n"


def declared(group):
    for each in PYPROJECT["dependency-groups"][group] + PYPROJECT["project"]["dependencies"] * (group == "demo"):
        yield from [Requirement(each)] if isinstance(each, str) else declared(each["include-group"])


def pinned(group, python, platform):
    machine = {"python_full_version": f"{python}.0", "python_version": python, "sys_platform": platform}
    entries = [entry for each in [*files.BELOW[group], group] for entry in files.entries(files.path(each))]
    pins = [Requirement(entry.partition(" \\")[0]) for entry in entries]
    return {pin.name: str(pin.specifier)[2:] for pin in pins if not pin.marker or pin.marker.evaluate(machine)}


@pytest.mark.parametrize("group", files.BELOW)
def test_pins_hold_names_versions_and_hashes_and_no_address(group):
    assert re.fullmatch(rf"#[^/\n]*\n({PIN})+", files.path(group).read_text())


@pytest.mark.parametrize("platform", ["linux", "darwin"])
@pytest.mark.parametrize(("python", "django"), [("3.11", "5.2."), ("3.12", "6.1"), ("3.14", "6.1")])
def test_pins_agree_with_pyproject(python, django, platform):
    for group in files.BELOW:
        versions = pinned(group, python, platform)
        for wanted in declared(group):
            version = versions.get(canonicalize_name(wanted.name))
            assert version, f"{wanted} has no pin. Run `make pins`."
            assert version in wanted.specifier, f"{wanted} is pinned at {version}. Run `make pins`."
    assert pinned("demo", python, platform)["django"].startswith(django)
