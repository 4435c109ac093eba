"""Lets a run and its workers use the `sagas` package of another commit."""

import os
import subprocess
import sys

from tests.support.cluster import ROOT


def use(commit, directory):
    """Unpacks that commit's package and puts it first on the path. Nothing may have imported `sagas` yet."""
    assert "sagas" not in sys.modules
    archive = subprocess.run(["git", "archive", "--", commit, "sagas"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"--engine {commit}: {archive.stderr.decode().strip()}")
    directory.mkdir()
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    sys.path.insert(0, str(directory))
    # Python would otherwise put the directory of manage.py, which has the present package, ahead of PYTHONPATH.
    os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=f"{directory}{os.pathsep}{ROOT}", CHAOS_ENGINE=str(directory))
