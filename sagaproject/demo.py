"""`make demo`: start everything, place four orders, and serve the shop until Ctrl-C."""

import argparse
import os
import secrets
import signal
import sys
import time
import uuid
from contextlib import ExitStack, suppress
from types import FrameType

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
USERNAME = "saga-demo"
#: What goes wrong, how the order should end, and what the payment provider's ledger should then say.
ORDERS = [
    ("All goes well", [], "completed", "charged"),
    ("The courier is down", ["courier"], "compensated", "refunded"),
    ("The courier is down, and refunds fail", ["courier", "refund"], "failed", "charged"),
    ("The payment's reply is lost", ["drop"], "compensated", "refunded"),
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="make demo ARGS=", description=__doc__)
    parser.add_argument("--once", action="store_true", help="Place the orders, check their outcomes and exit.")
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
    password = _create_admin()
    worker_log = settings.DATA_DIR / "worker.log"
    worker = stack.enter_context(running([*MANAGE, "sagas", "worker", "--verbosity=2"], worker_log))

    if not _place_orders():
        _say(f"\nThose are not the outcomes expected. The worker's log is {worker_log}")
        return 1
    if once:
        return 0
    web_log = settings.DATA_DIR / "web.log"
    web = stack.enter_context(running([*MANAGE, "runserver", "--noreload", f"{HOST}:{port}"], web_log))
    if wait_for_port(port, web):
        _say("" if port == wanted_port else f"\nPort {wanted_port} is busy, so the demo is on {port}.")
        _say(f"Shop:   {url}/\nAdmin:  {url}/admin/sagas/sagainstance/\nLogin:  {USERNAME} / {password}")
        _say(f"Logs:   {worker_log}, and {web_log.name} beside it, which also gets the mail")
        _say('\nThe providers work again. Open the failed order in the admin and press "Retry compensation".')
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


def _create_admin() -> str:
    rights = {"is_staff": True, "is_superuser": True, "email": "demo@example.com"}
    user, _ = get_user_model().objects.update_or_create(username=USERNAME, defaults=rights)
    user.set_password(password := secrets.token_urlsafe(12))
    user.save()
    return password


def _place_orders() -> bool:
    from sagaproject.providers import switches
    from sagaproject.providers.payments import Payments
    from sagaproject.shop.catalog import stock_the_shop
    from sagaproject.shop.forms import OrderForm
    from sagaproject.shop.placing import place
    from sagas import errors, operations

    stock_the_shop()
    outcomes = []
    try:
        for story, faults, ending, booked in ORDERS:
            switches.set_only(*faults)
            form = OrderForm({"reference": uuid.uuid4(), "beans": 2, "address": "1 Example Street"})
            form.full_clean()
            saga = operations.wait(place(form.cleaned_data["reference"], form.context()), timeout=60)
            charges = Payments().charges(saga.key)
            ledger = ", ".join("{id} €{amount} {state}".format_map(charge) for charge in charges)
            first = saga.history.exclude(error="").first()
            error = (saga.last_error if saga.state == "failed" or not first else first.error).partition("\n")[0]
            _say(f"{story:<39} {saga.state:<12} {error}".rstrip())
            _say(f"  The payment provider's ledger: {ledger or 'nothing'}")
            outcomes.append(saga.state == ending and [charge["state"] for charge in charges] == [booked])
    except errors.WaitTimeout as error:
        _say(str(error))
        return False
    finally:
        switches.set_only()
    return all(outcomes)


if __name__ == "__main__":
    sys.exit(main())
