"""Serves localstripe's app on the listening socket whose descriptor is the argument."""

import socket
import sys

from aiohttp import web
from localstripe import resources, server

if __name__ == "__main__":
    # It would rewrite one file in /tmp on every change, which all of its processes share.
    resources.store.dump_to_disk = lambda: None
    # Stripe's charges have this field, and localstripe's lack it.
    resources.Charge.disputed = False
    web.run_app(server.app, sock=socket.socket(fileno=int(sys.argv[1])), print=None, shutdown_timeout=0.1)
