"""Recognises the errors of network clients and of the SDKs that are built on them, without importing any."""

import re
from contextlib import suppress
from typing import Any

from sagas._tracebacks import frames, module_of

_CLIENTS = re.compile(
    r"""(
        aiobotocore | aiohttp | aiosmtplib | boto3 | botocore | curl_cffi | ftplib | geventhttpclient | grpc | h11 | h2
      | http\.client | httpcore | httplib2 | httpx | niquests | paramiko | pycurl | redis | requests | smtplib | socket
      | ssl | tornado\.(simple_)?httpclient | urllib3 | urllib\.(error|request|response) | websockets | xmlrpc\.client
      | aio_pika | aiokafka | aiormq | amqp | confluent_kafka | kafka | kombu | nats | pika | pymongo | valkey
      | anthropic | azure\.core | braintree | google\.api_core | openai | stripe | twilio | zeep
    )($|\.)""",
    re.VERBOSE,
)
#: These packages start tasks that many attempts share, as clients do. They are listed apart, because their errors do
#: not count as a client's.
_WITH_SHARED_TASKS = re.compile(r"(aiomysql|anyio|async_lru|asyncpg|motor|psycopg_pool|sqlalchemy)($|\.)")
#: These patterns match the class names that clients give to their timeouts and connection errors.
_KINDS: dict[type[BaseException], re.Pattern[str]] = {
    TimeoutError: re.compile("Timeout|DeadlineExceeded"),
    ConnectionError: re.compile(
        "Connect(ion)?(Closed|Reset)?Error|Disconnected|NetworkError|^(Remote)?ProtocolError|ProxyError|ClientOSError"
        "|IncompleteRead|ChunkedEncodingError|PayloadError|ResponseStreamingError|SSLEOFError|gaierror"
    ),
}
#: Each of gRPC's codes is treated as this HTTP status. Every other code is treated as a 500.
_GRPC_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "FAILED_PRECONDITION": 400,
    "OUT_OF_RANGE": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ABORTED": 409,
    "ALREADY_EXISTS": 409,
    "RESOURCE_EXHAUSTED": 429,
}
_GRPC_KINDS: dict[str, type[BaseException]] = {"UNAVAILABLE": ConnectionError, "DEADLINE_EXCEEDED": TimeoutError}


def _has_client_class(value: object) -> bool:
    return any(_CLIENTS.match(cls.__module__) for cls in type(value).__mro__)


def _attribute(holder: object, name: str) -> Any:
    try:
        return getattr(holder, name, None)
    except Exception:  # The attribute may be a property, and another library's property may raise.
        return None


def _grpc_code(error: BaseException) -> str | None:
    if any(cls.__module__ == "grpc" and cls.__name__ == "RpcError" for cls in type(error).__mro__):
        with suppress(Exception):
            return str(_attribute(error, "code")().name)
    return None


def keeps_its_own_tasks(module: str) -> bool:
    """Says whether the tasks that this module starts belong to a connection that many attempts may share."""
    return bool(_CLIENTS.match(module) or _WITH_SHARED_TASKS.match(module))


def is_from_client(error: BaseException) -> bool:
    """Says whether the error is of a client's class, was raised inside a client, or carries a client's response."""
    return (
        _has_client_class(error)
        or _has_client_class(_attribute(error, "response"))
        or any(_CLIENTS.match(module_of(frame)) for frame in frames(error))
    )


def status_of(error: BaseException) -> int | None:
    """Returns the HTTP status that the error carries."""
    if type(error).__module__ == "aiohttp.http_exceptions":
        return None  # Its parser calls a broken reply a 400, as a server would call a broken request.
    if (code := _grpc_code(error)) is not None:
        return _GRPC_STATUSES.get(code, 500)
    response = _attribute(error, "response")
    if isinstance(response, dict) and isinstance(metadata := response.get("ResponseMetadata"), dict):
        found = [metadata.get("HTTPStatusCode")]
    else:
        found = [_attribute(response, "status_code"), _attribute(response, "status")]
    for status in [*found, *(_attribute(error, name) for name in ("status_code", "http_status", "status", "code"))]:
        if isinstance(status, int) and 100 <= status <= 599:
            return status
    return None


def is_kind(error: BaseException, kinds: tuple[type[BaseException], ...]) -> bool:
    """Works like `isinstance`, but `ConnectionError` and `TimeoutError` stand for the clients' own errors as well."""
    if isinstance(error, kinds) or _GRPC_KINDS.get(_grpc_code(error) or "") in kinds:
        return True
    names = [cls.__name__ for cls in type(error).__mro__ if _CLIENTS.match(cls.__module__)]
    return any(pattern.search(name) for kind, pattern in _KINDS.items() if kind in kinds for name in names)
