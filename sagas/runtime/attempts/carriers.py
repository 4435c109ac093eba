"""Captures values such as the language or the tenant at a saga's start, and restores them around its code.

`carried_json` is null, or holds the `values` by their carriers' names and the `prefix` of the tree's keys. With
encryption, the prefix can still be read without a key.
"""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sagas._conf import config
from sagas._text import describe_exception, storable
from sagas.definition.names import Key, clean_key
from sagas.errors import ConfigurationError, SagaError
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.logs import log
from sagas.serialization import encryption

#: A prefix is limited to this length, so that a key still has room for a saga's id.
_LONGEST_PREFIX = 200


class NotRestored(SagaError):
    """This worker cannot restore the saga's carried values, so it must not run any of the saga's code."""


def capture() -> str | None:
    """Returns the `carried_json` for a saga that the caller is starting."""
    if not (carriers := config().CARRY):
        return None
    values = {name: _captured(name, carrier) for name, carrier in carriers}
    text = json.dumps({"values": values, "prefix": _current_prefix()}, separators=(",", ":"))
    if len(text) > (most := config().MAX_CONTEXT_BYTES):
        raise ConfigurationError(f"The carriers captured {len(text):,} bytes, and MAX_CONTEXT_BYTES is {most:,}.")
    return encryption.CARRIED.encrypt(text)


def _ask(name: str, method: Callable[[], Any]) -> Any:
    try:
        return method()
    except Exception as error:
        raise ConfigurationError(f"The carrier {name!r} raised {describe_exception(error)}") from error


def _captured(name: str, carrier: Any) -> Any:
    value = _ask(name, carrier.capture)
    try:
        comes_back = json.loads(json.dumps(value, allow_nan=False)) == value
    except (TypeError, ValueError, RecursionError):
        comes_back = False
    if not comes_back:
        raise ConfigurationError(
            f"The carrier {name!r} captured a {type(value).__name__} that would not come back from JSON as it is. "
            "Return text, a number, a boolean or None, or lists and dicts of those with text for keys."
        )
    return value


def _current_prefix() -> str:
    prefix = ""
    for name, carrier in config().CARRY:
        if hasattr(carrier, "key_prefix"):
            part = _ask(name, carrier.key_prefix)
            if not isinstance(part, str) or len(prefix := prefix + part) > _LONGEST_PREFIX:
                raise ConfigurationError(
                    f"The key_prefix() of the carrier {name!r} must give text of at most {_LONGEST_PREFIX} characters."
                )
    return prefix


def _prefixed(prefix: str, key: Key) -> str:
    """Adds the prefix to a key. A key that already has it, such as `ctx.saga.key`, stays as it is."""
    text = clean_key(key)
    return text if text.startswith(prefix) else clean_key(prefix + text, f"A key with its prefix {prefix!r}")


def key_here(key: Key) -> str:
    """Returns the stored form of a key, with the prefix that the caller's carriers give now."""
    return _prefixed(_current_prefix(), key)


def key_under(carried_json: str | None, key: Key) -> str:
    """Returns the stored form of a key, with the prefix that is in `carried_json`. It calls no carrier."""
    return _prefixed(json.loads(carried_json)["prefix"] if carried_json else "", key)


def carried_values(carried_json: str | None) -> dict[str, Any]:
    """Returns the values by their carriers' names. Raises `NotRestored` if they cannot be read."""
    if not carried_json:
        return {}
    if carried_json == encryption.ERASED_CARRIED:
        raise NotRestored(str(encryption.erased()))
    try:
        values: dict[str, Any] = json.loads(encryption.CARRIED.decrypt(carried_json))["values"]
    except encryption.Unreadable as error:
        raise NotRestored(f"This worker cannot read what the saga carries. {error}") from None
    return values


@contextmanager
def carrying(row: SagaInstance, spoilt: Callable[[str], None] | None = None) -> Iterator[None]:
    """Restores the saga's carried values for the block, or raises `NotRestored` without running the block.

    Carriers are not shown the block's exception, so that none can swallow it. A carrier that raises on exit does not
    change the outcome either. Its error is logged, and `spoilt` is called with the reason.
    """
    carriers = dict(config().CARRY)
    values = carried_values(row.carried_json)
    for name in values:
        if name not in carriers:
            raise NotRestored(f"The saga carries a value for {name!r}, which is not in this worker's SAGAS['CARRY'].")
    for name, carrier in carriers.items():
        if name not in values and getattr(carrier, "required", False):
            raise NotRestored(f"The saga was started without the carrier {name!r}, which is required.")
    entered = ExitStack()
    try:
        for name, carrier in carriers.items():
            if name in values:
                _restore(entered, name, carrier, values[name])
        yield
    finally:
        try:
            entered.close()
        except Exception as error:
            log(logging.ERROR, row, progress_of(row), "a carrier raised on the way out", error=error)
            if spoilt is not None:
                spoilt(f"a carrier of {row} raised on the way out")


def _restore(entered: ExitStack, name: str, carrier: Any, value: Any) -> None:
    try:
        entered.enter_context(carrier.restore(value))
    except (Exception, SystemExit) as error:
        cause = f"The carrier {name!r} cannot restore its value. {describe_exception(error)}"
        raise NotRestored(storable(cause)) from error
