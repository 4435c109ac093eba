from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from django.db import connections


def in_threads(function, count):
    """Calls `function(number)` in that many threads at once, each with its own connection."""
    barrier = Barrier(count)

    def call(number):
        try:
            barrier.wait()
            return function(number)
        finally:
            connections.close_all()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(call, range(count)))
