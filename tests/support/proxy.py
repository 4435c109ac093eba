"""A port on loopback that stands for a server's name. A process of its own carries the traffic."""

import asyncio
import socket
import subprocess
import sys

HOST = "127.0.0.1"


class Name:
    def __init__(self, server):
        self.server = server

    def __enter__(self):
        with socket.create_server((HOST, 0)) as listener:
            self.port = listener.getsockname()[1]
            self.process = subprocess.Popen(
                [sys.executable, "-I", __file__, str(listener.fileno()), str(self.server.port)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                text=True,
            )
        return self

    def __exit__(self, *exception):
        self.process.communicate(timeout=30)

    @property
    def url(self):
        return self.server.url.replace(f"{HOST}:{self.server.port}", f"{HOST}:{self.port}")

    def lead_to(self, server):
        """New connections go there, and old ones stay where they are."""
        self.server = server
        self._tell("lead_to", server.port)

    def cut(self):
        """Closes every connection that is not silent, and returns how many."""
        return self._tell("cut")

    def silence(self):
        """Nothing passes over the present connections again, not even their closing. Returns how many.

        The kernel still acknowledges what is sent, as for a hung proxy, so TCP keepalives notice nothing.
        """
        return self._tell("silence")

    def hang_up(self):
        """The server gives up on its silent connections. Their clients are not told."""
        self._tell("hang_up")

    def _tell(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())


class _End(asyncio.Protocol):
    """One of a connection's two sockets."""

    def __init__(self, link):
        self.link, self.transport, self.other, self.early = link, None, None, []

    def connection_made(self, transport):
        self.transport = transport
        transport.write(b"".join(self.early))
        if self.link.closed:
            transport.close()

    def data_received(self, data):
        if not self.link.silent:
            (self.other.transport.write if self.other.transport else self.other.early.append)(data)

    def connection_lost(self, error):
        if not self.link.silent:
            self.link.close()

    def close(self):
        if self.transport:
            self.transport.close()


class _Link:
    def __init__(self, links, port):
        self.links, self.silent, self.closed = links, False, False
        self.client, self.server = _End(self), _End(self)
        self.client.other, self.server.other = self.server, self.client
        self.connecting = asyncio.create_task(self._connect(port))
        links.add(self)

    async def _connect(self, port):
        try:
            await asyncio.get_running_loop().create_connection(lambda: self.server, HOST, port)
        except OSError:
            self.close()

    def close(self):
        self.closed = True
        self.links.discard(self)
        self.client.close()
        self.server.close()


class _Relay:
    def __init__(self, port):
        self.live, self.silent = set(), []
        self.lead_to(port)

    def accept(self):
        return _Link(self.live, self.port).client

    def lead_to(self, port):
        self.port = int(port)

    def cut(self):
        return len([link.close() for link in list(self.live)])

    def silence(self):
        links = list(self.live)
        self.live.clear()
        self.silent += links
        for link in links:
            link.silent = True
        return len(links)

    def hang_up(self):
        while self.silent:
            self.silent.pop().server.close()


async def _serve(descriptor, port):
    """Until its input ends, so it never outlives its owner."""
    loop, relay, orders = asyncio.get_running_loop(), _Relay(port), asyncio.StreamReader()
    # asyncio turns Nagle's algorithm off only where a socket names its protocol.
    await loop.create_server(relay.accept, sock=socket.socket(proto=socket.IPPROTO_TCP, fileno=int(descriptor)))
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    async for line in orders:
        verb, *args = line.decode().split()
        print(getattr(relay, verb)(*args) or 0, flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(*sys.argv[1:]))
