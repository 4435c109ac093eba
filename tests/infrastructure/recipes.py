"""The manual's recipes, as the files that they say they are."""

import re

from tests.support.cluster import ROOT


def write_recipes(page, directory):
    text = (ROOT / "docs" / page).read_text()
    for name, code in re.findall(r"^```py\n# (\S+\.py)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(code)
