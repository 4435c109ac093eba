"""All that the payment provider remembers. It is in a SQLite file, so it outlasts a restart of the demo."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from enum import StrEnum
from pathlib import Path

from pydantic import BaseModel

_TABLES = """
CREATE TABLE IF NOT EXISTS charge (id INTEGER PRIMARY KEY, key UNIQUE, reference, amount, state);
CREATE TABLE IF NOT EXISTS earlier_state (id INTEGER PRIMARY KEY, key, state);
CREATE TABLE IF NOT EXISTS later_state (key, state, due_at);
CREATE TABLE IF NOT EXISTS refund (key PRIMARY KEY);
CREATE TABLE IF NOT EXISTS webhook (id INTEGER PRIMARY KEY, reference);
CREATE TABLE IF NOT EXISTS switch (name PRIMARY KEY);
"""


class State(StrEnum):
    PENDING = "pending"
    CHARGED = "charged"
    DECLINED = "declined"
    REFUNDED = "refunded"
    #: The customer's bank has sent the refund back, so the shop has the money again.
    BOUNCED = "bounced"
    #: The customer's bank has taken the money back.
    DISPUTED = "disputed"
    VOIDED = "voided"


class Charge(BaseModel):
    id: str
    amount: Decimal
    state: State
    #: These are all the states that it has had, ending with the present one.
    states: list[State]


class Ledger:
    """One entry for each key. The first request with a key decides what every later one finds."""

    def __init__(self, path: Path | str) -> None:
        self._lock = threading.Lock()
        self._db = sqlite3.connect(path, check_same_thread=False)
        self._db.executescript(_TABLES)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def charge(
        self, key: str, reference: str, amount: Decimal, state: State, later: Sequence[tuple[State, float]]
    ) -> Charge:
        """A new charge begins in `state`. It then takes each of the `later` states, at the time given."""
        with self._transaction():
            if self._enter(key, reference, amount, state):
                self._db.executemany("INSERT INTO later_state VALUES (?, ?, ?)", [(key, *each) for each in later])
            return self._having("key", key)[0]

    def refund(self, key: str, charge_key: str, reference: str, *, bounces_at: float | None) -> Charge:
        """Only a charge's first refund can bounce. A key that was used before refunds nothing, even after a bounce."""
        with self._transaction():
            self._enter(charge_key, reference, Decimal(0), State.VOIDED)
            state = self._having("key", charge_key)[0].state
            is_new = self._db.execute("INSERT OR IGNORE INTO refund VALUES (?)", [key]).rowcount
            if is_new and state in (State.PENDING, State.CHARGED, State.BOUNCED):
                self._change(charge_key, State.VOIDED if state == State.PENDING else State.REFUNDED)
                self._db.execute("DELETE FROM later_state WHERE key = ?", [charge_key])
                if state == State.CHARGED and bounces_at is not None:
                    later = [charge_key, State.BOUNCED, bounces_at]
                    self._db.execute("INSERT INTO later_state VALUES (?, ?, ?)", later)
            return self._having("key", charge_key)[0]

    def find(self, key: str) -> Charge | None:
        with self._transaction():
            return next(iter(self._having("key", key)), None)

    def charges(self, reference: str) -> list[Charge]:
        with self._transaction():
            return self._having("reference", reference)

    def settle(self, now: float) -> dict[int, str]:
        """Makes the changes that are due. Returns the reference of each webhook that is owed, by the webhook's id."""
        with self._transaction():
            due = self._db.execute("SELECT key, state FROM later_state WHERE due_at <= ? ORDER BY due_at", [now])
            for key, state in due.fetchall():
                self._change(key, state)
                self._db.execute("INSERT INTO webhook SELECT NULL, reference FROM charge WHERE key = ?", [key])
            self._db.execute("DELETE FROM later_state WHERE due_at <= ?", [now])
            return dict(self._db.execute("SELECT id, reference FROM webhook"))

    def forget_webhook(self, webhook: int) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM webhook WHERE id = ?", [webhook])

    def switches(self) -> set[str]:
        with self._transaction():
            return {name for (name,) in self._db.execute("SELECT name FROM switch")}

    def set_switches(self, names: Iterable[str]) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM switch")
            self._db.executemany("INSERT INTO switch VALUES (?)", [[name] for name in names])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._lock, self._db:
            yield

    def _enter(self, key: str, reference: str, amount: Decimal, state: State) -> bool:
        values = [key, reference, str(amount), state]
        return bool(self._db.execute("INSERT OR IGNORE INTO charge VALUES (NULL, ?, ?, ?, ?)", values).rowcount)

    def _change(self, key: str, state: State) -> None:
        self._db.execute("INSERT INTO earlier_state SELECT NULL, key, state FROM charge WHERE key = ?", [key])
        self._db.execute("UPDATE charge SET state = ? WHERE key = ?", [state, key])

    def _having(self, column: str, value: str) -> list[Charge]:
        rows = self._db.execute(f"SELECT id, key, amount, state FROM charge WHERE {column} = ? ORDER BY id", [value])
        return [
            Charge(id=f"ch_{number:06}", amount=amount, state=state, states=[*self._earlier_states(key), state])
            for number, key, amount, state in rows.fetchall()
        ]

    def _earlier_states(self, key: str) -> list[State]:
        rows = self._db.execute("SELECT state FROM earlier_state WHERE key = ? ORDER BY id", [key])
        return [state for (state,) in rows]
