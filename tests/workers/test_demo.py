import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import psutil
import pytest

from tests.support.cluster import ROOT

DEMO = [sys.executable, "-m", "sagaproject.demo"]
OUTCOMES = (
    r"well +completed\n.* charged\n"
    r".*reply is lost +completed .*RemoteProtocolError.*\n.*ledger: ch_\d+ €39.80 charged\n"
    r".*settles later +completed\n.* pending, then charged\n"
    r".*down +compensated .*\n.* charged, then refunded\n"
    r".*bounce +compensated .*\n.* charged, then refunded, then bounced, then refunded\n"
    r".*fail +failed .*\n.* charged\n"
)
MAKE_A_MESS = """
from sagaproject.providers import switches
from sagaproject.shop.sagas import OrderSaga
from sagaproject.shop.sagas.purchase import payment_gate
from sagas import operations

print("On:", switches.current())
switches.set_only("bounce", "release")
operations.pause(payment_gate)
OrderSaga.start({"lines": [{"sku": "beans", "quantity": 1, "price": 5}], "address": "1 Example Street"}, key="mine")
"""
CARRY_ON = """
from sagaproject.providers import switches
from sagaproject.shop.sagas import OrderSaga
from sagaproject.shop.sagas.purchase import payment_gate
from sagas import operations
from sagas.models import SagaInstance

operations.resume(payment_gate)
mine = operations.wait(OrderSaga.find("mine"), timeout=60)
print(sorted(switches.current()), mine.state, SagaInstance.objects.roots().filter(saga_type=OrderSaga.name).count())
"""


@pytest.fixture
def options(tmp_path):
    unset = "DATABASE_URL", "DJANGO_SETTINGS_MODULE", "PAYMENTS_URL", "REDIS_URL"
    env = {name: value for name, value in os.environ.items() if name not in unset}
    return {"cwd": ROOT, "env": {**env, "DEMO_DIR": str(tmp_path)}, "stdout": subprocess.PIPE, "text": True}


@contextmanager
def serving(options):
    """Gives what the demo has printed once it is up. Its first choice of port is always busy."""
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with subprocess.Popen([*DEMO, f"--port={port}"], **options) as demo:
            try:
                printed = ""
                while "Ctrl-C" not in printed and (line := demo.stdout.readline()):
                    printed += line
                assert f"Port {port} is busy" in printed
                with urllib.request.urlopen(re.search(r"Shop: +(\S+)", printed)[1]) as page:
                    assert b"Place an order" in page.read()
                yield printed
                family = psutil.Process(demo.pid).children(recursive=True)
            finally:
                demo.send_signal(signal.SIGINT)
            assert demo.wait(30) == 0
    assert [member for member in family if member.is_running()] == []


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_the_demo_serves_stops_everything_and_comes_up_as_it_was_left(options):
    def shell(code):
        return subprocess.run([sys.executable, "manage.py", "shell", "-c", code], check=True, **options).stdout

    with serving(options) as first:
        assert re.search(OUTCOMES, first)
        assert "On: []" in shell(MAKE_A_MESS)
    with serving(options) as second:
        assert "as you left it" in second
        assert "['bounce', 'release'] completed 7" in shell(CARRY_ON)
    assert re.findall(r"Login: .*", second) == re.findall(r"Login: .*", first) != []

    once = subprocess.run([*DEMO, "--once"], stderr=subprocess.STDOUT, **options)
    assert (once.returncode, "Nothing was checked" in once.stdout) == (1, True)


@pytest.mark.slow
def test_the_demo_can_check_its_samples_and_exit(options):
    once = subprocess.run([*DEMO, "--once"], **options)
    assert (once.returncode, bool(re.search(OUTCOMES, once.stdout))) == (0, True)
