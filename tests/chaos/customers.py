"""Customers who cancel a booking as a view would: in a transaction that goes on to update the booking's row."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from django.db import Error, InterfaceError, OperationalError, connection, transaction

from sagas import operations
from sagas.errors import NotApplicable
from tests.chaos import ledger, offers
from tests.chaos.models import Write
from tests.chaos.slow import booking_row


class Customers:
    """They have threads of their own, since they wait for locks that a frozen worker may hold."""

    def __init__(self):
        self._threads, self._bookings, self._requests = ThreadPoolExecutor(4), [], []

    def book(self, key):
        Write.objects.create(key=f"booking {key}", action="booked")

    def watch(self, saga):
        self._bookings.append(saga)

    def act(self):
        """Each cancels when the atomic step of their booking has updated its row."""
        for saga in [each for each in self._bookings if offers.take(f"amending {each.key}")]:
            self._bookings.remove(saga)
            self._requests.append(self._threads.submit(_cancel, saga))

    def are_busy(self):
        return not all(request.done() for request in self._requests)

    def close(self):
        """Raises whatever went wrong in a thread."""
        self._threads.shutdown()
        for request in self._requests:
            request.result()


def _cancel(saga):
    is_cancelled = False
    try:
        with transaction.atomic():
            with suppress(NotApplicable):
                operations.cancel(saga, actor="customer")
                is_cancelled = True
            booking_row(saga.key).update(action="cancelled")
    except Error as error:
        kind = "customer cut off" if _is_lost_connection(error) else "customer rolled back"
        ledger.append(saga.key, kind, error=str(error))
    else:
        ledger.append(saga.key, "customer committed", is_cancelled=is_cancelled)
    finally:
        connection.close()


def _is_lost_connection(error):
    """The run stops the database now and then. A deadlock or a lock timeout has another code than these."""
    code = getattr(error.__cause__, "sqlstate", None)
    return code.startswith(("08", "57P")) if code else isinstance(error, InterfaceError | OperationalError)
