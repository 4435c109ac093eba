import os
import shlex
import subprocess
import sys
import zipfile

import pytest

from sagaproject.processes import running
from tests.integration.test_docs import blocks
from tests.support.cluster import ROOT

pytestmark = pytest.mark.timeout(600)
TUTORIAL = ROOT / "docs/tutorial.md"
LOOK_AT_THE_ADMIN = """
from django.contrib.auth.models import User
from django.contrib.staticfiles import finders
from django.test import Client
from sagas import operations
from sagas.models import SagaInstance

first, second = (operations.wait(SagaInstance.objects.get(key=key), timeout=60) for key in ("trip-1", "trip-2"))
assert (first.state, second.state) == ("completed", "compensated")
client = Client(headers={"host": "localhost"})
client.force_login(User.objects.create_superuser("admin"))
for page in "", "overview/":
    assert b"trips.trip" in client.get(f"/admin/sagas/sagainstance/{page}").content
assert b"No hotel has a room" in client.get(f"/admin/sagas/sagainstance/{second.pk}/change/").content
assert finders.find("sagas/admin.css") and finders.find("sagas/refresh.js")
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, so that this is checked too."""
    directory = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", directory], cwd=ROOT, check=True)
    return next(directory.glob("*.whl"))


def test_the_wheel_holds_the_app_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        metadata = archive.read(next(name for name in names if name.endswith("METADATA"))).decode()
    tracked = subprocess.check_output(["git", "ls-files", "sagas"], cwd=ROOT, text=True).split()
    assert {name for name in names if ".dist-info/" not in name} == set(tracked) >= {"sagas/py.typed"}
    required = [
        line.split()[1] for line in metadata.splitlines() if line.startswith("Requires-Dist") and "extra" not in line
    ]
    needed = {name.split("<")[0].split(">")[0] for name in required}
    assert needed == {"asgiref", "django", "django-rq", "pydantic", "redis", "rq"}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_tutorial_works_in_a_new_environment(wheel, source, valkey, tmp_path, monkeypatch):
    environment, project = tmp_path / "environment", tmp_path / "project"
    project.mkdir()
    subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    monkeypatch.chdir(project)
    for name in "DJANGO_SETTINGS_MODULE", "PYTHONPATH", "VIRTUAL_ENV":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", f"{environment}/bin{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("REDIS_URL", valkey.url)

    def run(commands):
        for command in commands:
            subprocess.run(shlex.split(command), check=True)

    install, migrate, start, _by_hand, test = (
        [line.removeprefix("$ ") for line in block.splitlines()] for block in blocks(TUTORIAL, "console")
    )
    package = str(wheel) if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(command.replace("path/to/django-rq-sagas", package) for command in install)
    for block in blocks(TUTORIAL, "python"):
        with open(block.partition("\n")[0].removeprefix("# "), "a") as file:
            file.write(block)
    run(["python manage.py check --fail-level WARNING", *migrate[:-1]])
    with running(shlex.split(migrate[-1])):
        run([*start, f"python manage.py shell --command {shlex.quote(LOOK_AT_THE_ADMIN)}"])
    run(test)

    code = (project / "trips/sagas.py").read_text()
    (project / "trips/sagas.py").write_text("".join(code.rsplit("def compensate(self, ctx):\n        cancel(ctx)", 1)))
    broken = subprocess.run(shlex.split(test[0]), capture_output=True, text=True)
    assert "Case: BookHotel times out after its effect" in broken.stderr
