"""The payment provider's HTTP interface."""

import threading
import time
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
#: A payment settles, a refund bounces and a customer disputes after this many seconds.
_DELAY = 3


class Switch(StrEnum):
    BOUNCE = "bounce"
    CARD = "card"
    DISPUTE = "dispute"
    DOWN = "down"
    DROP = "drop"
    LATER = "later"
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
        self.url = f"http://{_HOST}:{self.server_address[1]}"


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
        address, ledger = urlsplit(self.path), self.server.ledger
        switches = ledger.switches()
        match self.command, address.path:
            case "POST", _ if not self.headers["Idempotency-Key"]:
                self._reply(400, {"error": "The Idempotency-Key header is missing."})
            case "GET", "/charges":  # The demo's pages show the ledger even while the provider is off.
                self._reply(200, ledger.charges(parse_qs(address.query).get("reference", [""])[0]))
            case "GET", "/switches":
                self._reply(200, switches)
            case "PUT", "/switches":
                ledger.set_switches(TypeAdapter(set[Switch]).validate_json(body))
                self._reply(200, ledger.switches())
            case _ if Switch.DOWN in switches:
                self._reply(503, {"error": "Payments are unavailable."})
            case "POST", "/charges":
                self._charge(ChargeRequest.model_validate_json(body), switches)
            case "POST", "/refunds":
                self._refund(RefundRequest.model_validate_json(body), switches)
            case "GET", path if path.startswith("/charges/"):
                self._reply(200, ledger.find(path.removeprefix("/charges/")))
            case _:
                self._reply(404, {"error": "There is no such call."})

    def _charge(self, request: ChargeRequest, switches: set[str]) -> None:
        states = [State.PENDING, State.CHARGED] if Switch.LATER in switches else [State.CHARGED]
        if Switch.CARD in switches:
            states = [State.DECLINED]
        elif Switch.DISPUTE in switches:
            states.append(State.DISPUTED)
        later = [(state, time.time() + turn * _DELAY) for turn, state in enumerate(states[1:], 1)]
        key = self.headers["Idempotency-Key"]
        charge = self.server.ledger.charge(key, request.reference, request.amount, states[0], later)
        if charge.state == State.DECLINED:
            self._reply(402, {"error": "The card was declined."})
        elif charge.state not in (State.PENDING, State.CHARGED):
            self._reply(409, {"error": f"The key {key} is {charge.state}."})
        elif Switch.DROP in switches:
            self.close_connection = True
        else:
            self._reply(200, charge)

    def _refund(self, request: RefundRequest, switches: set[str]) -> None:
        if Switch.REFUND in switches:
            self._reply(403, {"error": "Refunds are suspended for this account."})
            return
        key = self.headers["Idempotency-Key"]
        bounces_at = time.time() + _DELAY if Switch.BOUNCE in switches else None
        self._reply(200, self.server.ledger.refund(key, request.charge_key, request.reference, bounces_at=bounces_at))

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
def serving(ledger_path: Path | str) -> Iterator[Server]:
    """Serves from a thread, on a free port."""
    with closing(Ledger(ledger_path)) as ledger, Server(ledger) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
