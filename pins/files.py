"""There is a file of pins for each dependency group. It leaves out what the files below it hold."""

import re
from pathlib import Path

DIRECTORY = Path(__file__).resolve().parent
ROOT = DIRECTORY.parent
#: Each group, and those that are installed with it. "demo" also holds the project's own dependencies.
BELOW = {"demo": [], "dev": ["demo"], "mysql": ["demo", "dev"], "peers": ["demo", "dev"], "tools": []}


def path(group: str) -> Path:
    return DIRECTORY / f"{group}.txt"


def entries(file: Path) -> list[str]:
    """Each requirement, with its lines of hashes."""
    return re.findall(r"^\w.*\n(?: +--hash.*\n)*", file.read_text(), re.MULTILINE)
