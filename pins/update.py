"""`make pins` resolves pyproject.toml for every platform and Python, and keeps the versions that still fit.

ARGS go to `uv pip compile`: `--upgrade`, or `--upgrade-package NAME`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from pins import files
from pins.indexes import pip_sources

_HEADING = "# Written by `make pins` from pyproject.toml.\n"
_OPTIONS = ["--quiet", "--universal", "--python-version=3.11", "--generate-hashes", "--no-annotate", "--no-header"]


def update(arguments: list[str]) -> None:
    if index := pip_sources(sys.executable).get("index-url"):
        os.environ.setdefault("UV_DEFAULT_INDEX", index)
    with tempfile.TemporaryDirectory() as directory:
        # All groups are resolved together first, so that any of them can share an environment.
        whole = Path(directory, "whole.txt")
        known = [entry for file in files.DIRECTORY.glob("*.txt") for entry in files.entries(file)]
        whole.write_text("".join(entry.partition(" \\")[0] + "\n" for entry in known))
        _compile(whole, list(files.BELOW), arguments)
        pins: dict[str, list[str]] = {}
        for group, below in files.BELOW.items():
            part = Path(directory, f"{group}.txt")
            _compile(part, [*below, group], [f"--constraint={whole}"])
            pins[group] = [entry for entry in files.entries(part) if not any(entry in pins[each] for each in below)]
    for group, entries in pins.items():
        files.path(group).write_text("".join([_HEADING, *entries]))


def _compile(output: Path, groups: list[str], arguments: list[str]) -> None:
    sources = [f"--group={group}" for group in groups] + ["pyproject.toml"] * ("demo" in groups)
    command = [sys.executable, "-m", "uv", "pip", "compile", *_OPTIONS, f"--output-file={output}", *sources, *arguments]
    if status := subprocess.run(command, cwd=files.ROOT).returncode:
        sys.exit(status)


if __name__ == "__main__":
    update(sys.argv[1:])
