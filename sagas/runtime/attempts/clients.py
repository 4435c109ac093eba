"""Reading the errors of network clients, and of the SDKs built on them, without importing any."""

import re
from typing import Any

from sagas._tracebacks import frames, module_of

_CLIENTS = re.compile(
    r"""(
        aiobotocore | aiohttp | aiosmtplib | boto3 | botocore | curl_cffi | ftplib | geventhttpclient | grpc | h11 | h2
      | http\.client | httpcore | httplib2 | httpx | niquests | paramiko | pycurl | redis | requests | smtplib | socket
      | ssl | tornado\.(simple_)?httpclient | urllib3 | urllib\.(error|request|response) | websockets | xmlrpc\.client
      | anthropic | azure\.core | braintree | google\.api_core | openai | stripe | twilio | zeep
    )($|\.)""",
    re.VERBOSE,
)
#: How the clients name their errors of these two kinds.
_KINDS: dict[type[BaseException], re.Pattern[str]] = {
    TimeoutError: re.compile("Timeout|DeadlineExceeded"),
    ConnectionError: re.compile(
        "Connect(ion)?(Closed|Reset)?Error|Disconnected|NetworkError|^(Remote)?ProtocolError|ProxyError|ClientOSError"
        "|IncompleteRead|ChunkedEncodingError|PayloadError|ResponseStreamingError|SSLEOFError|gaierror"
    ),
}


def _has_client_class(value: object) -> bool:
    return any(_CLIENTS.match(cls.__module__) for cls in type(value).__mro__)


def _attribute(holder: object, name: str) -> Any:
    try:
        return getattr(holder, name, None)
    except Exception:  # A property of somebody's error.
        return None


def is_from_client(error: BaseException) -> bool:
    """It is a client's own, was raised inside one, or carries one's response."""
    return (
        _has_client_class(error)
        or _has_client_class(_attribute(error, "response"))
        or any(_CLIENTS.match(module_of(frame)) for frame in frames(error))
    )


def status_of(error: BaseException) -> int | None:
    """The HTTP status that it carries."""
    if type(error).__module__ == "aiohttp.http_exceptions":
        return None  # Its parser calls a broken reply a 400, as a server would a broken request.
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
    """As `isinstance`, but `ConnectionError` and `TimeoutError` stand for the clients' own as well."""
    if isinstance(error, kinds):
        return True
    names = [cls.__name__ for cls in type(error).__mro__ if _CLIENTS.match(cls.__module__)]
    return any(pattern.search(name) for kind, pattern in _KINDS.items() if kind in kinds for name in names)
