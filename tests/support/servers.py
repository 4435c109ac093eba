"""Throwaway servers on loopback.

`python -m tests.support.servers postgresql COMMAND...` runs a command with DATABASE_URL set to one. So do `mariadb`,
`pgbouncer` (PostgreSQL behind it, in transaction mode), `pool` (PostgreSQL, with Django's own pool) and `mysql` (with
LAB_MYSQL set to the directory that holds bin/mysqld and bin/mysql).
"""

import glob
import os
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from redis import Redis

from sagaproject.processes import HOST, valkey_command, wait_for_port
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
        self.port = self.process = None
        self.options = {"cwd": self.directory, "stdin": subprocess.DEVNULL}
        if self.unprivileged and os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.directory, nobody.pw_uid, nobody.pw_gid)
            self.options.update(user=nobody.pw_uid, group=nobody.pw_gid, extra_groups=[])

    def __enter__(self):
        # The port is held meanwhile, or another server might be given it.
        with socket.socket() as holder:
            holder.bind((HOST, 0))
            self.port = holder.getsockname()[1]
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
        return [*valkey_command(self.port, self.directory), "--repl-diskless-sync-delay", "0"]

    def call(self, *words):
        with Redis(HOST, self.port) as client:
            return client.execute_command(*words)

    def follow(self, primary):
        """Becomes its replica, and keeps its own clients."""
        self.call("REPLICAOF", HOST, primary.port)
        eventually(lambda: self.call("INFO")["master_link_status"] == "up")

    def hand_over_to(self, replica):
        replica.call("REPLICAOF", "NO", "ONE")
        self.call("REPLICAOF", HOST, replica.port)

    @property
    def url(self):
        return f"redis://{HOST}:{self.port}/0"


class PostgreSQL(Server):
    programs = ("initdb", "postgres", "pg_isready", "psql", "pg_basebackup")
    stop_signal = signal.SIGINT

    def initialize(self):
        self.run("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")

    def command(self):
        speed = [] if self.durable else ["-c", "fsync=off"]
        return [find_program("postgres"), "-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", "-N", "300", *speed]

    @property
    def address(self):
        return ["-h", HOST, "-p", str(self.port), "-U", "postgres"]

    def is_ready(self):
        return self.run("pg_isready", *self.address, check=False).returncode == 0

    def sql(self, *statements):
        options = ["-XAtq", "-v", "ON_ERROR_STOP=1", *(f"--command={each}" for each in statements)]
        return self.run("psql", *self.address, *options).stdout.decode().strip()

    def standby(self):
        return PostgreSQLStandby(self)

    @property
    def url(self):
        return f"postgres://postgres@{HOST}:{self.port}/postgres"


class PostgreSQLStandby(PostgreSQL):
    """It streams from the primary. Once promoted, it can have a standby of its own."""

    def __init__(self, primary):
        super().__init__(durable=primary.durable)
        self.primary = primary

    def initialize(self):
        # Under load, a checkpoint would remove the log that is written between the copy and the start.
        self.primary.sql("ALTER SYSTEM SET wal_keep_size = '256MB'", "SELECT pg_reload_conf()")
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"]
        self.run("pg_basebackup", *self.primary.address, "-D", "data", *options)

    def synchronize(self):
        """From now on it has every commit that the primary has confirmed, and the primary cannot do without it."""
        sql = self.primary.sql
        # It is the checkpointer that tells sessions to wait, and a checkpoint has it read the setting.
        sql("ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()", "CHECKPOINT")
        written = sql("SELECT pg_current_wal_flush_lsn()")
        eventually(
            lambda: sql(f"SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync' AND flush_lsn >= '{written}'")
        )

    def promote(self):
        assert self.sql("SELECT pg_promote()") == "t"


class PgBouncer(Server):
    programs = ("pgbouncer",)

    def __init__(self, database):
        super().__init__()
        self.database = database

    def initialize(self):
        lines = [
            "[databases]",
            f"* = host={HOST} port={self.database.port} user=postgres",
            "[pgbouncer]",
            f"listen_addr = {HOST}",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = any",
            "pool_mode = transaction",
            "max_client_conn = 500",
            # A client's next transaction is then seldom on the session of its last.
            "server_round_robin = 1",
            # DROP DATABASE waits five seconds for other sessions to leave.
            "server_idle_timeout = 2",
        ]
        (self.directory / "pgbouncer.ini").write_text("\n".join([*lines, ""]))

    def command(self):
        return [find_program("pgbouncer"), "pgbouncer.ini"]

    @property
    def url(self):
        return f"postgres://postgres@{HOST}:{self.port}/postgres"


class MariaDB(Server):
    daemon, client = "mariadbd", "mariadb"
    programs = ("mariadb-install-db", daemon, client)
    user, arguments, no_sync = "root", (), "--debug-no-sync"

    def initialize(self):
        data = f"--datadir={self.directory}/data"
        self.run("mariadb-install-db", "--no-defaults", data, "--auth-root-authentication-method=normal")

    def command(self):
        places = [f"--datadir={self.directory}/data", f"--socket={self.directory}/socket"]
        speed = [] if self.durable else ["--innodb-flush-log-at-trx-commit=2", self.no_sync]
        address = [f"--bind-address={HOST}", f"--port={self.port}"]
        return [find_program(self.daemon), "--no-defaults", *places, *address, *speed, *self.arguments]

    def sql(self, *statements, check=True):
        address = ["-h", HOST, "-P", str(self.port), "-u", "root"]
        return self.run(self.client, "--no-defaults", *address, "-e", ";".join(statements), check=check)

    def is_ready(self):
        return self.sql("CREATE DATABASE IF NOT EXISTS sagas", check=False).returncode == 0

    @property
    def url(self):
        return f"mysql://{self.user}@{HOST}:{self.port}/sagas"


class MariaDBPrimary(MariaDB):
    """It keeps a log for a standby, and its user is one whom `read_only` binds."""

    user, arguments = "app", ("--log-bin=log", "--server-id=1", "--skip-name-resolve")

    def __enter__(self):
        super().__enter__()
        self.sql(f"CREATE USER app@'{HOST}'", f"GRANT ALL ON sagas.* TO app@'{HOST}'")
        return self

    def standby(self):
        return MariaDBStandby(self)


class MariaDBStandby(MariaDB):
    user, arguments = "app", ("--read-only", "--server-id=2", "--skip-name-resolve")

    def __init__(self, primary):
        super().__init__(durable=primary.durable)
        self.primary = primary

    def __enter__(self):
        super().__enter__()
        source = f"MASTER_HOST='{HOST}', MASTER_PORT={self.primary.port}, MASTER_USER='root'"
        self.sql(f"CHANGE MASTER TO {source}", "START SLAVE")
        eventually(lambda: self.sql("SELECT user FROM mysql.user WHERE user = 'app'").stdout)
        return self


class MySQL(MariaDB):
    """It is not looked for on the PATH, where `mysqld` is often MariaDB's."""

    home = os.environ.get("LAB_MYSQL", "$LAB_MYSQL")
    daemon, client = f"{home}/bin/mysqld", f"{home}/bin/mysql"
    programs = (daemon, client)
    arguments, no_sync = ("--mysqlx=OFF",), "--skip-log-bin"

    def initialize(self):
        self.run(self.daemon, "--no-defaults", f"--datadir={self.directory}/data", "--initialize-insecure")


def main(kind, *command):
    servers = {"mariadb": MariaDB, "mysql": MySQL, **dict.fromkeys(["postgresql", "pgbouncer", "pool"], PostgreSQL)}
    with ExitStack() as stack:
        server = stack.enter_context(servers[kind]())
        if kind == "pgbouncer":
            server = stack.enter_context(PgBouncer(server))
        return subprocess.run(command, env={**os.environ, "DATABASE_URL": server.url, "LAB_POOLER": kind}).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
