"""The functions in `SAGAS["ALERTS"]`: their names, their mistakes, and how one is called."""

import inspect
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any

from asgiref.sync import async_to_sync
from django.conf import settings
from django.db import connections
from django.utils.module_loading import import_string

from sagas._conf import config
from sagas._text import describe_exception
from sagas.alerts import Alert, mail
from sagas.definition.names import MAX_NAME_LENGTH
from sagas.errors import ConfigurationError

NO_RECIPIENTS = "Alerts are to be mailed, but SAGAS['ESCALATION_EMAILS'] and ADMINS are both empty."
SAMPLE = Alert(key="test", title="This is a test of the sagas' alerts", text="Nothing needs attention.")


def entries() -> dict[str, Any]:
    """Returns each entry under the name by which its deliveries are recorded. Every process finds the same names."""
    found: dict[str, Any] = {}
    for entry in config().ALERTS:
        named: Any = entry if hasattr(entry, "__qualname__") else type(entry)
        path = entry if isinstance(entry, str) else f"{named.__module__}.{named.__qualname__}"
        name = path = path[-(MAX_NAME_LENGTH - 10) :]
        if name in found and not isinstance(entry, str) and found[name] not in (entry, path):
            name = f"{path} {len(found) + 1}"  # Two lambdas, or two instances of one class, have one path.
        found.setdefault(name, entry)
    return found


def function_of(entry: Any) -> Callable[[Alert], object]:
    holds = f"SAGAS['ALERTS'] holds {entry!r}"
    try:
        function: Callable[[Alert], object] = import_string(entry) if isinstance(entry, str) else entry
    except Exception as error:
        raise ConfigurationError(f"{holds}, which cannot be imported. {describe_exception(error)}") from error
    if not callable(function) or isinstance(function, type):
        raise ConfigurationError(f"{holds}, which is not a function.")
    try:
        inspect.signature(function).bind(SAMPLE)
    except TypeError:
        raise ConfigurationError(f"{holds}, which cannot be called with an Alert as its only argument.") from None
    except ValueError:
        pass  # Some built-in functions do not tell their signature.
    return function


def mails_nobody(entry: Any) -> bool:
    return entry in (mail, "sagas.alerts.mail") and not (config().ESCALATION_EMAILS or settings.ADMINS)


async def _awaited(result: Awaitable[object]) -> None:
    await result


class AlertCall:
    """One call of a function with an alert. Whatever the function raises is kept in `error`."""

    def __init__(self, entry: Any, alert: Alert) -> None:
        self._entry, self._alert = entry, alert
        self._deadline = time.monotonic() + config().LEASE.total_seconds()
        self.ended = threading.Event()
        self.error: BaseException | None = None

    @property
    def is_hung(self) -> bool:
        return not self.ended.is_set() and time.monotonic() > self._deadline

    def run(self) -> None:
        try:
            if inspect.isawaitable(result := function_of(self._entry)(self._alert)):
                async_to_sync(_awaited)(result)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            self.error = error
        self.ended.set()

    def start(self, then: Callable[[], None] | None = None) -> None:
        """Runs on a thread of its own, which keeps no process from exiting."""

        def run_and_clean_up() -> None:
            self.run()
            if then is not None:
                then()
            connections.close_all()

        threading.Thread(target=run_and_clean_up, name="sagas-alert", daemon=True).start()

    def wait(self) -> None:
        """Returns when the call has ended, or counts as hung."""
        self.ended.wait(max(self._deadline - time.monotonic(), 0))
