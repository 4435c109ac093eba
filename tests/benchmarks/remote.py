"""A Python process that calls the functions that it is sent. They travel by name, so it runs its own tree's code."""

import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe


class Remote:
    def __init__(self, root, env):
        self.pipe, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-m", __name__, str(theirs.fileno())]
            self.process = subprocess.Popen(command, cwd=root, env=env, pass_fds=[theirs.fileno()])

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        self.pipe.close()

    def call(self, function, *args):
        self.pipe.send((function, args))
        try:
            return self.pipe.recv()
        except EOFError:
            raise RuntimeError(f"{function.__name__} failed, as shown above.") from None


if __name__ == "__main__":
    pipe = Connection(int(sys.argv[1]))
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            function, args = pipe.recv()
            pipe.send(function(*args))
