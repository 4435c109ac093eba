"""Where the user gets packages from."""

import re
import subprocess
from pathlib import Path


def pip_sources(python: Path | str) -> dict[str, str]:
    """What pip.conf and the PIP_ variables say of it."""
    listing = subprocess.check_output([python, "-m", "pip", "config", "list"], text=True)
    pattern = r"^(global|install|:env:)\.(index-url|extra-index-url|no-index|find-links)='(.*)'$"
    found = re.findall(pattern, listing, re.MULTILINE)
    return {name: value for wanted in ("global", "install", ":env:") for scope, name, value in found if scope == wanted}
