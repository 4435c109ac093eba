"""`python -m pins.install ENVIRONMENT GROUP...` makes the environment, and adds the groups' pins to it.

It removes nothing, so one `make` can run inside or beside another.
"""

import fcntl
import hashlib
import shutil
import subprocess
import sys
import venv
from pathlib import Path

from pins import files
from pins.indexes import pip_sources


def install(environment: Path, groups: list[str]) -> None:
    pins = b"".join(files.path(group).read_bytes() for group in files.BELOW)
    digest = hashlib.sha256(bytes(files.ROOT) + pins).hexdigest()
    environment.mkdir(exist_ok=True)
    # It holds the digest, and then the groups that are installed from those pins.
    with (environment / "installed-pins").open("a+") as record:
        fcntl.flock(record, fcntl.LOCK_EX)
        record.seek(0)
        recorded = record.read().split()
        installed = recorded[1:] if recorded[:1] == [digest] and (environment / "bin/python").exists() else []
        if missing := [group for group in groups if group not in installed]:
            print(f"Installing into {environment}: {', '.join(missing)}", file=sys.stderr)
            if not installed:
                record.truncate(0)  # An installation that is cut short leaves neither the old pins nor the new.
            _add(_prepared(environment), missing)
            record.truncate(0)
            record.write(" ".join([digest, *installed, *missing]))


def _prepared(environment: Path) -> Path:
    python = environment / "bin/python"
    if not python.exists():
        for dangling in environment.glob("bin/python*"):
            dangling.unlink()
        venv.create(environment, symlinks=True, with_pip=True)
    elif subprocess.run([python, "-c", "import pip"], capture_output=True).returncode:
        subprocess.run([python, "-m", "ensurepip"], stdout=subprocess.DEVNULL, check=True)
    for packages in environment.glob("lib/*/site-packages"):
        (packages / "sagas-checkout.pth").write_text(f"{files.ROOT}\n")
    return python


def _add(python: Path, groups: list[str]) -> None:
    # uv has settings of its own, and reads none of pip's.
    if (uv := shutil.which("uv")) and not pip_sources(python):
        command = [uv, "pip", "install", f"--python={python}"]
    else:
        command = [str(python), "-m", "pip", "install", "--disable-pip-version-check", "--no-compile"]
    wanted = [f"--requirement={files.path(group)}" for group in groups]
    command += ["--require-hashes", "--no-deps", *wanted]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if result.returncode:
        installer = "uv" if command[0] == uv else "pip"
        sys.exit(f"{result.stdout}\nThe pins could not be installed from the index that {installer} uses.")


if __name__ == "__main__":
    install(Path(sys.argv[1]), sys.argv[2:])
