import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import psutil

from tests.support.cluster import ROOT

DEMO = [sys.executable, "-m", "sagaproject.demo"]
OUTCOMES = r"well +completed\n.*down +compensated .*\n.*fail +failed "


def test_the_demo_serves_stops_everything_and_runs_again(tmp_path):
    env = {name: value for name, value in os.environ.items() if name not in ("DATABASE_URL", "REDIS_URL")}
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
                family = psutil.Process(demo.pid).children(recursive=True)
            finally:
                demo.send_signal(signal.SIGINT)
            assert demo.wait(30) == 0
    assert [member for member in family if member.is_running()] == []

    again = subprocess.run([*DEMO, "--once"], **options)
    assert (again.returncode, bool(re.search(OUTCOMES, again.stdout))) == (0, True)
