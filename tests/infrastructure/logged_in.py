"""A project that connects to a service when it is imported."""

import os
import socket
from threading import Lock

from sagaproject.processes import HOST
from sagas import Saga, Step
from tests.lab import journal
from tests.lab.script import Script

service = socket.create_connection((HOST, int(os.environ["LAB_SERVICE"])), timeout=10)
turn = Lock()


class Ask(Step[Script]):
    def execute(self, ctx):
        journal.note("all", "connected", port=service.getsockname()[1])
        journal.await_release("all")
        with turn:
            service.sendall(ctx.saga.key.encode())
            journal.note(ctx.saga.key, service.recv(100).decode())


class Asks(Saga[Script]):
    name = "infrastructure.asks"
    steps = [Ask()]
