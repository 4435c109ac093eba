"""These restart a database, so they start one of their own, of the kind that the suite is running on."""

import json
import os
import subprocess
import sys

import pytest
from django.db import connection

from tests.lab.journal import ran, reached, release
from tests.support.cluster import ROOT, Cluster
from tests.support.servers import MariaDB, MySQL, PostgreSQL
from tests.support.waiting import eventually

ON_MYSQL = os.environ.get("LAB_POOLER") == "mysql"
SERVER = {"postgresql": PostgreSQL, "mysql": MySQL if ON_MYSQL else MariaDB}.get(connection.vendor)
KEYS = [str(number) for number in range(250)]
ABANDON = """
from sagas import _clock
from sagas.store import sagas as store
from tests.lab.sagas import Plain
for number in range(250):
    Plain.start({"script": {"B": ["hold"]} if number == 100 else {}}, key=number)
now = _clock.now()
while store.claim("default", None, now, store.new_lease("a dead worker", _clock.now())):
    pass
"""


@pytest.mark.skipif(SERVER is None, reason="SQLite has no server to restart")
def test_a_restart_in_the_middle_of_recovering_250_sagas(valkey, tmp_path):
    with SERVER() as server:
        cluster = Cluster(valkey, tmp_path / "workers.log", DATABASE_URL=server.url)
        cluster.settings["LEASE"] = 2

        def states():
            command = [sys.executable, "manage.py", "sagas", "list", "--json", "--limit=250"]
            return [saga["state"] for saga in json.loads(subprocess.check_output(command, cwd=ROOT, env=cluster.env()))]

        try:
            assert cluster.spawn("migrate").wait(100) == 0
            assert cluster.spawn("shell", "--command", ABANDON).wait(100) == 0
            cluster.worker()
            pid = reached("100", "B")["pid"]
            server.stop()
            release("100")
            eventually(lambda: "The database is in trouble" in cluster.log.read_text())
            server.start()
            assert reached("249", "C")["pid"] == pid
            eventually(lambda: states() == ["completed"] * 250)
        finally:
            cluster.close()
    assert all(ran(key) == ["A", "B", "C"] for key in KEYS)
