from contextlib import contextmanager
from threading import Thread

from sagaproject.processes import HOST, valkey_command
from tests.support.servers import Valkey


class Sentinel(Valkey):
    def __init__(self, name, primary):
        super().__init__()
        (self.directory / "sentinel.conf").write_text(f"sentinel monitor {name} {HOST} {primary.port} 1\n")

    def command(self):
        program = valkey_command(self.port, self.directory)[0]
        return [program, "sentinel.conf", "--sentinel", "--bind", HOST, "--port", str(self.port)]


@contextmanager
def serving(server):
    """Yields the port of a `socketserver` server, which runs on a thread."""
    server.daemon_threads = True
    with server:
        Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
