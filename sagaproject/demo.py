"""`make demo`: start everything, place sample orders in an empty database, and serve the shop until Ctrl-C."""

import argparse
import os
import signal
import sys
import time
import uuid
from contextlib import ExitStack, suppress
from types import FrameType
from typing import NamedTuple

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.db import DatabaseError
from redis import Redis, RedisError

from sagaproject import settings as project
from sagaproject.gateway.__main__ import serving_the_demo
from sagaproject.processes import HOST, free_port, running, valkey_command, wait_for_port

MANAGE = [sys.executable, str(project.BASE_DIR / "manage.py")]
USERNAME, APPROVER = "saga-demo", "saga-approver"
APPROVER_PERMISSIONS = ["view_sagainstance", "approve_order"]
RESET = f"To start afresh, stop the demo and delete {project.DATA_DIR}. With DATABASE_URL, empty that database too."


class Sample(NamedTuple):
    story: str
    faults: list[str]
    #: The order should end in this state, and its charge should have gone through these.
    ending: str
    charge_states: list[str]


SAMPLES = [
    Sample("All goes well", [], "completed", ["charged"]),
    Sample("The payment's reply is lost", ["drop"], "completed", ["charged"]),
    Sample("The payment settles later", ["later"], "completed", ["pending", "charged"]),
    Sample("The courier is down", ["courier"], "compensated", ["charged", "refunded"]),
    Sample(
        "The courier is down, and refunds bounce",
        ["courier", "bounce"],
        "compensated",
        ["charged", "refunded", "bounced", "refunded"],
    ),
    Sample("The courier is down, and refunds fail", ["courier", "refund"], "failed", ["charged"]),
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="make demo ARGS=", description=__doc__)
    parser.add_argument("--once", action="store_true", help="Place the samples, check their outcomes and exit.")
    parser.add_argument("--port", type=int, default=8000, help="For the web server; another is taken if it is busy.")
    options = parser.parse_args()
    for signum in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(signum, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            return _run(stack, once=options.once, wanted_port=options.port)
        except DatabaseError as error:
            sys.exit(f"The database cannot be used; check DATABASE_URL. {error}")
        except RedisError as error:
            sys.exit(f"Redis cannot be used; check REDIS_URL. {error}")
    _say("Stopped.")
    return 130 if options.once else 0


def _interrupt(signum: int, frame: FrameType | None) -> None:
    for each in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(each, signal.SIG_IGN)  # Nothing may cut the clean-up short.
    raise KeyboardInterrupt


def _say(text: str = "") -> None:
    print(text, flush=True)


def _run(stack: ExitStack, *, once: bool, wanted_port: int) -> int:
    port = free_port(wanted_port)
    url = os.environ["BASE_URL"] = f"http://{HOST}:{port}"
    if not os.environ.get("REDIS_URL"):
        os.environ["REDIS_URL"] = _start_valkey(stack)
    project.RQ_QUEUES["default"]["URL"] = os.environ["REDIS_URL"]
    project.PAYMENTS_URL = os.environ["PAYMENTS_URL"] = stack.enter_context(serving_the_demo())
    os.environ["DJANGO_SETTINGS_MODULE"] = project.__name__
    os.environ["PYTHONUNBUFFERED"] = "1"
    django.setup()
    Redis.from_url(os.environ["REDIS_URL"]).ping()
    call_command("migrate", verbosity=0)
    from sagaproject.shop.catalog import stock_the_shop
    from sagas.models import SagaInstance

    # Sample orders flip the providers' switches, which would hit the user's own orders too.
    is_empty = not SagaInstance.objects.exists()
    if once and not is_empty:
        sys.exit(f"Nothing was checked, because sample orders go only into an empty database. {RESET}")
    stock_the_shop()
    logins = _create_users()
    worker_log, web_log = settings.DATA_DIR / "worker.log", settings.DATA_DIR / "web.log"
    worker = stack.enter_context(running([*MANAGE, "sagas", "worker", "--verbosity=2"], worker_log))
    web = stack.enter_context(running([*MANAGE, "runserver", "--noreload", f"{HOST}:{port}"], web_log))
    if wait_for_port(port, web):
        if not is_empty:
            _say(f"The demo is as you left it. {RESET}")
        elif _place_samples():
            if once:
                return 0
            _say('\nThe providers work again. Open the failed order in the admin and press "Retry compensation".')
        else:
            _say(f"\nThose are not the outcomes expected. The worker's log is {worker_log}")
            return 1
        _say("" if port == wanted_port else f"\nPort {wanted_port} is busy, so the demo is on {port}.")
        _say(f"Shop:   {url}/\nAdmin:  {url}/admin/sagas/sagainstance/")
        for login in logins:
            _say(f"Login:  {login}")
        _say(f"Logs:   {worker_log} and {web_log.name} beside it, which also get the mail")
        _say("Ctrl-C stops everything.")
        while worker.poll() is None and web.poll() is None:
            time.sleep(0.5)
    _say(f"The worker or the web server has stopped. Their logs are in {settings.DATA_DIR}")
    return 1


def _start_valkey(stack: ExitStack) -> str:
    port, log = free_port(), project.DATA_DIR / "valkey.log"
    if not wait_for_port(port, stack.enter_context(running(valkey_command(port, project.DATA_DIR), log))):
        sys.exit(f"The embedded Valkey did not start; see {log}. REDIS_URL can name a server to use instead.")
    url = f"redis://{HOST}:{port}/0"
    project.REDIS_URL_FILE.write_text(url)
    stack.callback(project.REDIS_URL_FILE.unlink, missing_ok=True)
    return url


def _create_users() -> list[str]:
    """Creates the users that are missing, changes no other, and returns a line about each."""
    from django.contrib.auth.models import Permission

    password, logins = project.remembered("password")[:16], []
    for name, is_superuser in (USERNAME, True), (APPROVER, False):
        if (user := get_user_model().objects.filter(username=name).first()) is None:
            user = get_user_model().objects.create_user(
                name, f"{name}@example.com", password, is_staff=True, is_superuser=is_superuser
            )
            if not is_superuser:
                user.user_permissions.set(Permission.objects.filter(codename__in=APPROVER_PERMISSIONS))
        shown = password if user.check_password(password) else "the password that you set"
        logins.append(f"{name} / {shown}{'' if is_superuser else ' (may only approve orders)'}")
    return logins


def _place_samples() -> bool:
    from sagaproject.providers import switches

    try:
        return all(map(_place_sample, SAMPLES))
    finally:
        switches.set_only()


def _place_sample(sample: Sample) -> bool:
    """Returns whether the order and the payment provider's ledger have come to what the sample expects."""
    from sagaproject.providers import switches
    from sagaproject.providers.payments import Payments
    from sagaproject.shop.forms import OrderForm
    from sagaproject.shop.placing import place

    switches.set_only(*sample.faults)
    form = OrderForm({"reference": uuid.uuid4(), "beans": 2, "address": "1 Example Street"})
    form.full_clean()
    saga, deadline = place(form.cleaned_data["reference"], form.context()), time.monotonic() + 60
    # A bounce reopens a saga that has ended, so it is not enough to wait for the saga.
    while True:
        charges = Payments().charges(saga.key)
        saga.refresh_from_db()
        is_as_expected = saga.state == sample.ending and [each.states for each in charges] == [sample.charge_states]
        if is_as_expected or time.monotonic() > deadline:
            break
        time.sleep(0.1)
    ledger = ", ".join(f"{each.id} €{each.amount} {', then '.join(each.states)}" for each in charges)
    first = saga.history.exclude(error="").first()
    error = (saga.last_error if saga.state == "failed" or not first else first.error).partition("\n")[0]
    _say(f"{sample.story:<40} {saga.state:<12} {error}".rstrip())
    _say(f"  The payment provider's ledger: {ledger or 'nothing'}")
    return is_as_expected


if __name__ == "__main__":
    sys.exit(main())
