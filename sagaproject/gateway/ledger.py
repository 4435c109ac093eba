import sqlite3
import threading
from decimal import Decimal
from enum import StrEnum
from pathlib import Path

from pydantic import BaseModel


class State(StrEnum):
    CHARGED = "charged"
    DECLINED = "declined"
    REFUNDED = "refunded"
    VOIDED = "voided"


class Charge(BaseModel):
    id: str
    amount: Decimal
    state: State


class Ledger:
    """One entry for each key. The first request with a key decides what every later one finds."""

    def __init__(self, path: Path | str) -> None:
        self._lock = threading.Lock()
        self._db = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS charge (id INTEGER PRIMARY KEY, key UNIQUE, reference, amount, state)"
        )

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def charge(self, key: str, reference: str, amount: Decimal, *, decline: bool) -> Charge:
        with self._lock:
            self._enter(key, reference, amount, State.DECLINED if decline else State.CHARGED)
            return self._having("key", key)[0]

    def refund(self, key: str, reference: str) -> Charge:
        with self._lock:
            self._enter(key, reference, Decimal(0), State.VOIDED)
            self._db.execute(
                "UPDATE charge SET state = ? WHERE key = ? AND state = ?", [State.REFUNDED, key, State.CHARGED]
            )
            return self._having("key", key)[0]

    def charges(self, reference: str) -> list[Charge]:
        with self._lock:
            return self._having("reference", reference)

    def _enter(self, key: str, reference: str, amount: Decimal, state: State) -> None:
        self._db.execute("INSERT OR IGNORE INTO charge VALUES (NULL, ?, ?, ?, ?)", [key, reference, str(amount), state])

    def _having(self, column: str, value: str) -> list[Charge]:
        rows = self._db.execute(f"SELECT id, amount, state FROM charge WHERE {column} = ? ORDER BY id", [value])
        return [Charge(id=f"ch_{number:06}", amount=amount, state=state) for number, amount, state in rows]
