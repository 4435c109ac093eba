"""The worker at concurrency 1. Steps run on the main thread, where a timeout can interrupt them."""

from sagas.db import database
from sagas.db.pool import DEFAULT_CONNECTIONS, ConnectionPool
from sagas.db.sessions import Sessions
from sagas.db.writer_connection import WriterConnection
from sagas.runtime.executor.writers import DirectWriter
from sagas.runtime.jobs import WakeUp
from sagas.runtime.worker.state import ProcessState


class SerialWorker:
    def __init__(self, state: ProcessState, connections: int = DEFAULT_CONNECTIONS) -> None:
        db = database.connection()
        self._state = state
        self._sessions = Sessions(ConnectionPool(connections))
        # A connection of its own is worth having where statements can be prepared on it.
        self.writer = DirectWriter(WriterConnection(is_copy=db.vendor == "postgresql" and not db.in_atomic_block))

    def serve(self, queue: str, job_id: str) -> None:
        WakeUp(queue, job_id, self.writer, self._state).run_sagas(self._sessions)

    def is_idle(self) -> bool:
        return True

    def close(self) -> None:
        self.writer.close()
        self._sessions.pool.distrust()
