"""Throwaway servers on loopback.

`python -m tests.support.servers postgresql COMMAND...` runs a command with DATABASE_URL set to one.
"""

import glob
import os
import pwd
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from sagaproject.processes import HOST, free_port, valkey_command, wait_for_port
from tests.support.waiting import eventually


def find_program(name):
    places = [*sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True), "/usr/sbin", os.environ["PATH"]]
    return shutil.which(name, path=os.pathsep.join(places))


class Server:
    programs = ()
    stop_signal = signal.SIGTERM
    #: Databases refuse to run as root.
    unprivileged = True

    def __init__(self, *, durable=False):
        if missing := [name for name in self.programs if not find_program(name)]:
            raise SystemExit(f"This needs {' and '.join(missing)}, which is not installed.")
        self.durable = durable
        self.directory = Path(tempfile.mkdtemp(prefix="sagas-server-"))
        self.port = free_port()
        self.process = None
        self.options = {"cwd": self.directory, "stdin": subprocess.DEVNULL}
        if self.unprivileged and os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.directory, nobody.pw_uid, nobody.pw_gid)
            self.options.update(user=nobody.pw_uid, group=nobody.pw_gid, extra_groups=[])

    def __enter__(self):
        self.initialize()
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()
        shutil.rmtree(self.directory)

    def initialize(self):
        pass

    def is_ready(self):
        return True

    def run(self, program, *args, check=True):
        return subprocess.run([find_program(program), *args], capture_output=True, check=check, **self.options)

    def start(self):
        log = self.directory / "log"
        with log.open("ab") as output:
            self.process = subprocess.Popen(self.command(), stdout=output, stderr=output, **self.options)
        assert wait_for_port(self.port, self.process), log.read_text()
        eventually(self.is_ready, timeout=60)

    def stop(self, signum=None):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.process.send_signal(signum or self.stop_signal)
            self.process.wait(60)

    def restart(self, signum=None):
        self.stop(signum)
        self.start()


class Valkey(Server):
    unprivileged = False
    stop_signal = signal.SIGKILL

    def command(self):
        return valkey_command(self.port, self.directory)

    @property
    def url(self):
        return f"redis://{HOST}:{self.port}/0"


class PostgreSQL(Server):
    programs = ("initdb", "postgres", "pg_isready")
    stop_signal = signal.SIGINT

    def initialize(self):
        self.run("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")

    def command(self):
        speed = [] if self.durable else ["-c", "fsync=off"]
        return [find_program("postgres"), "-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", *speed]

    def is_ready(self):
        return self.run("pg_isready", "-h", HOST, "-p", str(self.port), "-U", "postgres", check=False).returncode == 0

    @property
    def url(self):
        return f"postgres://postgres@{HOST}:{self.port}/postgres"


class MariaDB(Server):
    programs = ("mariadb-install-db", "mariadbd", "mariadb")

    def initialize(self):
        data = f"--datadir={self.directory}/data"
        self.run("mariadb-install-db", "--no-defaults", data, "--auth-root-authentication-method=normal")

    def command(self):
        places = [f"--datadir={self.directory}/data", f"--socket={self.directory}/socket"]
        speed = [] if self.durable else ["--innodb-flush-log-at-trx-commit=2", "--debug-no-sync"]
        return [
            find_program("mariadbd"),
            "--no-defaults",
            *places,
            f"--bind-address={HOST}",
            f"--port={self.port}",
            *speed,
        ]

    def is_ready(self):
        address = ["-h", HOST, "-P", str(self.port), "-u", "root"]
        return (
            self.run(
                "mariadb", "--no-defaults", *address, "-e", "CREATE DATABASE IF NOT EXISTS sagas", check=False
            ).returncode
            == 0
        )

    @property
    def url(self):
        return f"mysql://root@{HOST}:{self.port}/sagas"


if __name__ == "__main__":
    with {"postgresql": PostgreSQL, "mariadb": MariaDB}[sys.argv[1]]() as server:
        status = subprocess.run(sys.argv[2:], env={**os.environ, "DATABASE_URL": server.url}).returncode
    sys.exit(status)
