import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import psutil
import pytest

from tests.support.cluster import ROOT

DEMO = [sys.executable, "-m", "sagaproject.demo"]
OUTCOMES = (
    r"well +completed\n.* charged\n"
    r".*down +compensated .*\n.* refunded\n"
    r".*fail +failed .*\n.* charged\n"
    r".*reply is lost +compensated .*RemoteProtocolError.*\n.*ledger: ch_\d+ €39.80 refunded\n"
)
ASK_THE_PROVIDER = "from sagaproject.providers import switches; print('On:', switches.current())"


@pytest.mark.slow
def test_the_demo_serves_stops_everything_and_runs_again(tmp_path):
    unset = "DATABASE_URL", "DJANGO_SETTINGS_MODULE", "PAYMENTS_URL", "REDIS_URL"
    env = {name: value for name, value in os.environ.items() if name not in unset}
    options = {"cwd": ROOT, "env": {**env, "DEMO_DIR": str(tmp_path)}, "stdout": subprocess.PIPE, "text": True}
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with subprocess.Popen([*DEMO, f"--port={port}"], **options) as demo:
            try:
                printed = ""
                while "Ctrl-C" not in printed and (line := demo.stdout.readline()):
                    printed += line
                assert re.search(OUTCOMES, printed)
                assert f"Port {port} is busy" in printed
                with urllib.request.urlopen(re.search(r"Shop: +(\S+)", printed)[1]) as page:
                    assert b"Place an order" in page.read()
                elsewhere = subprocess.run([sys.executable, "manage.py", "shell", "-c", ASK_THE_PROVIDER], **options)
                assert "On: []" in elsewhere.stdout
                family = psutil.Process(demo.pid).children(recursive=True)
            finally:
                demo.send_signal(signal.SIGINT)
            assert demo.wait(30) == 0
    assert [member for member in family if member.is_running()] == []

    again = subprocess.run([*DEMO, "--once"], **options)
    assert (again.returncode, bool(re.search(OUTCOMES, again.stdout))) == (0, True)
