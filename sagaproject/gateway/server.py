import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from decimal import Decimal
from enum import StrEnum
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pydantic import BaseModel, Field, TypeAdapter
from pydantic_core import to_json

from sagaproject.gateway.ledger import Ledger, State

_HOST = "127.0.0.1"


class Switch(StrEnum):
    CARD = "card"
    DOWN = "down"
    DROP = "drop"
    REFUND = "refund"


class ChargeRequest(BaseModel):
    amount: Decimal = Field(ge=0)
    reference: str


class RefundRequest(BaseModel):
    charge_key: str
    reference: str


class Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, ledger: Ledger) -> None:
        super().__init__((_HOST, 0), Handler)
        self.ledger = ledger
        self.switches: set[Switch] = set()
        self.dropped: set[str] = set()


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def handle_request(self) -> None:
        with suppress(ConnectionError):
            try:
                self._route(self.rfile.read(max(int(self.headers.get("Content-Length", 0)), 0)))
            except ValueError as error:
                self._reply(400, {"error": str(error)})

    do_GET = do_POST = do_PUT = handle_request

    def _route(self, body: bytes) -> None:
        address = urlsplit(self.path)
        match self.command, address.path:
            case "POST", _ if not self.headers["Idempotency-Key"]:
                self._reply(400, {"error": "The Idempotency-Key header is missing."})
            case "POST", _ if Switch.DOWN in self.server.switches:
                self._reply(503, {"error": "Payments are unavailable."})
            case "POST", "/charges":
                self._charge(ChargeRequest.model_validate_json(body))
            case "POST", "/refunds":
                self._refund(RefundRequest.model_validate_json(body))
            case "GET", "/charges":
                self._reply(200, self.server.ledger.charges(parse_qs(address.query).get("reference", [""])[0]))
            case "GET", "/switches":
                self._reply(200, self.server.switches)
            case "PUT", "/switches":
                self.server.switches = TypeAdapter(set[Switch]).validate_json(body)
                self._reply(200, self.server.switches)
            case _:
                self._reply(404, {"error": "There is no such call."})

    def _charge(self, request: ChargeRequest) -> None:
        key, switches = self.headers["Idempotency-Key"], self.server.switches
        charge = self.server.ledger.charge(key, request.reference, request.amount, decline=Switch.CARD in switches)
        if charge.state == State.DECLINED:
            self._reply(402, {"error": "The card was declined."})
        elif charge.state != State.CHARGED:
            self._reply(409, {"error": f"The key {key} is {charge.state}."})
        elif Switch.DROP in switches and key in self.server.dropped:
            self._reply(409, {"error": "The first request with this key has not been answered yet."})
        elif Switch.DROP in switches:
            self.server.dropped.add(key)
            self.close_connection = True
        else:
            self._reply(200, charge)

    def _refund(self, request: RefundRequest) -> None:
        if Switch.REFUND in self.server.switches:
            self._reply(403, {"error": "Refunds are suspended for this account."})
        else:
            self._reply(200, self.server.ledger.refund(request.charge_key, request.reference))

    def _reply(self, status: int, content: object) -> None:
        body = to_json(content)
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The ledger is its record."""


@contextmanager
def serving(ledger_path: Path | str) -> Iterator[str]:
    """Serves from a thread, on a free port, and gives the URL."""
    with closing(Ledger(ledger_path)) as ledger, Server(ledger) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_address[1]}"
        finally:
            server.shutdown()
