"""A long-lived process of the project, such as a script, that makes one call after another on one connection."""

import json
import os
import select
import subprocess
import sys
import traceback

import django

from tests.support.cluster import ROOT


class Raised(Exception):
    """The call raised, in the client."""


class Client:
    def __init__(self, environment):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-m", __name__], cwd=ROOT, env=environment, **pipes)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate()

    def begin(self, verb, *args, **options):
        print(json.dumps([verb, args, options]), file=self.process.stdin, flush=True)

    def result(self, timeout=30):
        assert select.select([self.process.stdout], [], [], timeout)[0], "The call hangs."
        value, error = json.loads(self.process.stdout.readline())
        if error:
            raise Raised(error)
        return value

    def call(self, verb, *args, **options):
        self.begin(verb, *args, **options)
        return self.result()


def _serve():
    django.setup()
    from django.core.management import call_command

    from sagas.models import SagaInstance
    from tests.failover import sagas
    from tests.lab.models import Write

    verbs = {
        "migrate": lambda: call_command("migrate", verbosity=0),
        "clear": lambda: [model.objects.all().delete() for model in (SagaInstance, Write)],
        "start": lambda name, key, **options: getattr(sagas, name).start({}, key=key, **options).state,
        "run": lambda name, key: getattr(sagas, name).run({}, key=key).state,
        "read": lambda key, field: getattr(SagaInstance.objects.get(key=key), field),
        "writes": lambda key: list(Write.objects.filter(key=key).order_by("pk").values_list("action", flat=True)),
    }
    for verb, args, options in map(json.loads, sys.stdin):
        try:
            answer = verbs[verb](*args, **options), None
        except Exception:
            answer = None, traceback.format_exc()
        os.write(1, json.dumps(answer, default=str).encode() + b"\n")


if __name__ == "__main__":
    _serve()
