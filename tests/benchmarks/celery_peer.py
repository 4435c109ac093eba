"""The same work as a Celery chain, with an ORM checkpoint after each step."""

import json
import os
import warnings

import django
from celery import Celery, chain

django.setup()

from tests.lab.models import Write  # noqa: E402

app = Celery(broker=os.environ["LAB_REDIS_URL"], fixups=[])  # Django's fixup would reconnect for every task.
app.conf.update(task_ignore_result=True, task_acks_late=True, worker_redirect_stdouts=False)


@app.task(name="step")
def step(pk, field):
    row = Write.objects.get(pk=pk)
    row.action = json.dumps({**json.loads(row.action), field: 1})
    row.save(update_fields=["action"])


def start():
    row = Write.objects.create(key="celery", action="{}")
    chain(*(step.si(row.pk, field) for field in "abcde")).delay()
    return row.pk


if __name__ == "__main__":
    print("ready", flush=True)
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--loglevel=ERROR"]
    os.environ["C_FORCE_ROOT"] = "1"
    warnings.simplefilter("ignore")
    app.worker_main(["--quiet", "worker", "--pool=solo", *quiet])
