"""localstripe in a process of its own, behind a proxy that can lose requests and replies."""

import hmac
import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from sagaproject.processes import HOST

SECRET_KEY, WEBHOOK_SECRET = "sk_test_dummy", "whsec_dummy"
GOOD_CARD, DECLINED_CARD = "4242424242424242", "4000000000000341"
#: A proxy's rule returns this to close the connection with no reply.
DROP = None


@contextmanager
def localstripe():
    with socket.create_server((HOST, 0), backlog=128) as listener:
        script = Path(__file__).with_name("localstripe_server.py")
        process = subprocess.Popen([sys.executable, "-I", script, str(listener.fileno())], pass_fds=[listener.fileno()])
        url = f"http://{HOST}:{listener.getsockname()[1]}"
    try:
        with httpx.Client(base_url=url, auth=(SECRET_KEY, ""), trust_env=False, timeout=60) as http:
            yield Provider(http)
    finally:
        process.kill()
        process.wait()


class Provider:
    """Reads and changes localstripe's ledger directly, as the judge, the customer and the banks."""

    def __init__(self, http):
        self.http = http

    def get(self, path, **query):
        return self.http.get(f"/v1/{path}", params=query).raise_for_status().json()

    def post(self, path, **fields):
        return self.http.post(f"/v1/{path}", json=fields).raise_for_status().json()

    def all(self, kind):
        return self.get(kind, limit=10_000)["data"]

    def clear(self):
        self.http.delete("/_config/data").raise_for_status()

    def card(self, number=GOOD_CARD):
        card = {"number": number, "exp_month": 12, "exp_year": 2099, "cvc": "123"}
        return self.post("payment_methods", type="card", card=card)["id"]

    def ledger(self):
        """For each saga's id, how many payments succeeded, and how many refunds have not failed."""
        sagas = {each["id"]: each["metadata"]["saga"] for each in self.all("payment_intents")}
        charges = {each["id"]: each for each in self.all("charges")}
        ledger = {saga: [0, 0] for saga in sagas.values()}
        for charge in charges.values():
            ledger[sagas[charge["payment_intent"]]][0] += charge["status"] == "succeeded"
        for refund in self.all("refunds"):
            ledger[sagas[charges[refund["charge"]]["payment_intent"]]][1] += refund["status"] != "failed"
        return {saga: tuple(counts) for saga, counts in ledger.items()}

    def totals(self):
        """The payments and the refunds of all sagas."""
        return tuple(sum(counts[column] for counts in self.ledger().values()) for column in (0, 1))


def webhook(factory, subject, secret=WEBHOOK_SECRET):
    """The request with which Stripe would report a change to this object."""
    body = json.dumps({"id": "evt_1", "object": "event", "type": "changed", "data": {"object": subject}})
    now = int(time.time())
    signature = hmac.new(secret.encode(), f"{now}.{body}".encode(), "sha256").hexdigest()
    return factory.post("/", body, "application/json", headers={"Stripe-Signature": f"t={now},v1={signature}"})


class Proxy(ThreadingHTTPServer):
    """Each request goes to `rule`, as its method and path, with a function that forwards it and returns the reply."""

    request_queue_size = 128

    def __init__(self, provider):
        super().__init__((HOST, 0), _Handler)
        self.provider, self.url = provider, f"http://{HOST}:{self.server_port}"
        #: The idempotency keys of the POSTs to each path.
        self.keys = {}
        self._once = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def once(self, call, rule):
        """Gives the next call that begins like this, such as "POST /v1/refunds", to `rule(forward)`."""
        self._once.append((call, rule))

    def rule(self, call, forward):
        for each in self._once:
            if call.startswith(each[0]):
                self._once.remove(each)
                return each[1](forward)
        return forward()


def lose_reply(forward):
    forward()
    return DROP


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name: self.headers[name] for name in ("Authorization", "Content-Type") if name in self.headers}
        if self.command == "POST":
            self.server.keys.setdefault(self.path, []).append(self.headers["Idempotency-Key"])

        def forward():
            return self.server.provider.http.request(self.command, self.path, content=body, headers=headers, auth=None)

        if (reply := self.server.rule(f"{self.command} {self.path}", forward)) is not DROP:
            self.send_response(reply.status_code)
            self.send_header("Content-Length", str(len(reply.content)))
            self.end_headers()
            self.wfile.write(reply.content)

    do_GET = do_POST = relay

    def log_message(self, *args):
        """The ledger is the record."""
