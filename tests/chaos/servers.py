"""The run's servers. Workers know them only by name, and the run itself goes straight to the primary."""

import signal
from contextlib import ExitStack

from django.db import connection

from tests.support.proxy import Name
from tests.support.servers import PostgreSQL, Valkey


class Servers(ExitStack):
    def open(self):
        self._own = {}
        self.database = self.enter_context(Name(self.add(PostgreSQL())))
        self.redis = self.enter_context(Name(self.add(Valkey())))

    def add(self, server):
        self._own[server] = self.enter_context(ExitStack())
        return self._own[server].enter_context(server)

    def remove(self, server):
        self._own.pop(server).close()

    def restart_database(self, signum):
        connection.close()
        self.database.server.restart(signum)

    def promote(self, standby):
        connection.close()
        self.database.server.stop(signal.SIGQUIT)
        standby.promote()
        self.database.lead_to(standby)
        connection.settings_dict["PORT"] = standby.port
