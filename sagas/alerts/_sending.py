"""Delivers the alerts that are owed, in a worker, after a single sweep, or in `drain`.

One thread reads and writes the records. Each call of a function has a thread of its own, so a function that hangs holds
up no saga, no sweep and no other function. Without `ALERTS`, nothing here makes a query or starts a thread.
"""

import threading
import time
from datetime import timedelta

from django.db import Error, reset_queries

from sagas._tracebacks import scrub
from sagas.alerts._functions import AlertCall, entries
from sagas.alerts._records import AlertScan, Delivery, look_interval
from sagas.db import database
from sagas.runtime.logs import logger

#: A thread cannot be stopped. So a process makes no more calls to a function while this many of them hang.
_MOST_HUNG = 10


class _Sender:
    def __init__(self, most_hung: int) -> None:
        self._entries, self._most_hung = entries(), most_hung
        self._scan: AlertScan | None = None
        #: The calls whose results have not been recorded yet.
        self._calls: dict[AlertCall, Delivery] = {}
        self._hung: set[AlertCall] = set()
        self._has_news = threading.Event()

    def run(self) -> None:
        database.connect_promptly()
        while True:
            next_look = time.monotonic() + look_interval().total_seconds()
            reset_queries()
            try:
                self.look()
                self.advance()
                while self.wait(next_look - time.monotonic()):
                    self.advance()
            except Exception as error:
                logger.warning("Could not look for alerts: %s", error, exc_info=not isinstance(error, Error))
                database.drop_connections(only_broken=False)
                time.sleep(max(next_look - time.monotonic(), 0))

    def look(self) -> None:
        database.sync_clock()
        with database.guarded():
            self._record_results()
            self._scan = AlertScan(self._entries, patience=look_interval())

    def advance(self) -> bool:
        """Gives each function that is free its next alert. Returns whether any call is still worth waiting for."""
        assert self._scan is not None
        with database.guarded():
            self._record_results()
            for name, entry in self._entries.items():
                calls = {call for call, delivery in self._calls.items() if delivery.record.function == name}
                if calls <= self._hung and len(calls) < self._most_hung and (delivery := self._scan.take(name)):
                    call = AlertCall(entry, delivery.alert)
                    call.start(self._has_news.set)
                    self._calls[call] = delivery
        return len(self._calls) > len(self._hung)

    def wait(self, seconds: float) -> bool:
        """Returns True as soon as a call has ended, or False when the time is up."""
        if has_news := seconds > 0 and self._has_news.wait(seconds):
            self._has_news.clear()
        return has_news

    def _record_results(self) -> None:
        for call, delivery in list(self._calls.items()):
            if call.ended.is_set():
                _record(call, delivery)
                del self._calls[call]
                self._hung.discard(call)
            elif call.is_hung and call not in self._hung:
                self._hung.add(call)
                logger.error("The alert function %s hangs, and will be called again.", delivery.record.function)


def _record(call: AlertCall, delivery: Delivery) -> None:
    if call.error is None:
        delivery.succeeded()
        return
    delivery.failed()
    scrub(call.error)
    message = "The alert function %s raised, and will be called again: %s"
    logger.error(message, delivery.record.function, delivery.alert.title, exc_info=call.error)


def send_in_background() -> None:
    """Delivers alerts for as long as this process lives."""
    if entries():
        threading.Thread(target=_Sender(_MOST_HUNG).run, name="sagas-alerts", daemon=True).start()


def send_once() -> None:
    """Delivers what is owed now, for a process that is about to exit. A function that hangs is left behind."""
    if entries():
        sender = _Sender(most_hung=1)
        sender.look()
        while sender.advance():
            sender.wait(0.1)


def send_on_this_thread() -> None:
    """Delivers what is owed now, inside a test's transaction. An all-clear does not wait for a second look."""
    if functions := entries():
        scan = AlertScan(functions, patience=timedelta())
        for name, entry in functions.items():
            while delivery := scan.take(name):
                (call := AlertCall(entry, delivery.alert)).run()
                _record(call, delivery)
