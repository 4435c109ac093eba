"""A payment provider that keeps its own ledger, and can misbehave after it has booked a charge."""

import json
import re
import socket
import struct
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from sagaproject.processes import HOST

REFUSALS = ["400", "402", "404"]
STATUSES = ["500", "502", "504", "408", "409"]
UNREADABLE = ["html", "garbled"]
FAULTS = ["timeout", "reset", "closed", "cut", *UNREADABLE, *STATUSES]

_KEY = re.compile(r"[0-9a-f]{8}-[0-9a-f-]{27}")
_PAGE = "<!DOCTYPE html><html><body>Back soon<br></body></html>"


class Provider(ThreadingHTTPServer):
    def __init__(self):
        super().__init__((HOST, 0), _Handler)
        self.url = f"http://{HOST}:{self.server_port}"
        self.expect()

    def expect(self, *script):
        """Empties the ledger. The script says what the next requests meet; later ones succeed."""
        self.script, self.requests, self.charges, self.refunds = list(script), [], set(), set()

    @property
    def patience(self):
        """A read timeout for the next request. It is short only where it is meant to run out."""
        return 0.03 if self.script[:1] == ["timeout"] else 30

    @property
    def kept(self):
        return self.charges - self.refunds


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        provider = self.server
        request = self.rfile.read(int(self.headers["Content-Length"])).decode()
        key = _KEY.search(request)[0]
        turn = provider.script.pop(0) if provider.script else "ok"
        if turn not in REFUSALS:
            provider.charges.add(key)
        provider.requests.append(key)

        kind, receipt = "application/json", json.dumps({"object": "charge", "id": key, "MessageId": key})
        problem = json.dumps({"__type": "No", "error": {"type": "card_error", "message": "No"}})
        if "Action=Publish" in request:
            kind, receipt = "text/xml", f"<R><PublishResult><MessageId>{key}</MessageId></PublishResult></R>"
            problem = "<ErrorResponse><Error><Code>No</Code><Message>No</Message></Error></ErrorResponse>"
        self.close_connection |= turn in ("timeout", "reset", "closed", "cut")
        match turn:
            case "ok":
                self._reply(200, kind, receipt)
            case "timeout":
                self.rfile.read()
            case "reset":
                self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                self.rfile.close()
                self.connection.close()
            case "closed":
                pass
            case "cut":
                self._reply(200, kind, receipt[:20], length=len(receipt))
            case "html":
                self._reply(200, "text/html", _PAGE)
            case "garbled":
                self._reply(200, kind, receipt[:20])
            case "502" | "504":  # These come from a gateway, which does not speak the provider's format.
                self._reply(int(turn), "text/html", _PAGE)
            case _:
                self._reply(int(turn), kind, problem)

    def _reply(self, status, kind, body, length=None):
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", length or len(body))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *args):
        pass
