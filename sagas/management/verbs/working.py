import argparse
import logging
import signal
from contextlib import suppress

from sagas._conf import require_queue
from sagas.errors import ConfigurationError
from sagas.management.verbs.base import Verb, positive
from sagas.reporting.health import saga_queues
from sagas.runtime.logs import logger
from sagas.runtime.working import supervisor, sweep, worker


def _log_to_stderr(verbosity: int) -> None:
    """Unless the project has set up logging that covers ours."""
    if not logger.hasHandlers():
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s [%(process)d] %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO if verbosity > 1 else logging.WARNING)


class Worker(Verb):
    """Run sagas, and any other RQ jobs on their queues, and sweep for due work."""

    name = "worker"
    prints_data = False

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("queues", nargs="*", metavar="QUEUE", help="By default, all that the sagas use.")
        parser.add_argument("--processes", type=positive, default=1, metavar="N")
        parser.add_argument("--burst", action="store_true", help="Exit once nothing is due.")

    def run(self) -> None:
        options = self.options
        queues = list(dict.fromkeys(options.queues)) or saga_queues()
        for queue in queues:
            require_queue(queue, "The worker")
        try:
            worker.check_queues(queues)
        except ValueError:
            raise ConfigurationError(
                f"The queues {', '.join(queues)} differ in their Redis connection, class or serializer. "
                "Run a worker for each."
            ) from None
        _log_to_stderr(options.verbosity)
        if options.verbosity:
            self.say(f"Working on {', '.join(queues)}. Processes: {options.processes}.")
            self.command.stdout.flush()
        level = "INFO" if options.verbosity > 2 else "WARNING"
        if options.burst and options.processes == 1:
            worker.work(queues, burst=True, log_level=level)
        else:
            supervisor.supervise(queues, processes=options.processes, burst=options.burst, log_level=level)


class Sweep(Verb):
    """Wake the queues that have due work. Needed only beside RQ's own workers."""

    name = "sweep"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--watch", action="store_true", help="Keep sweeping until stopped.")

    def run(self) -> None:
        _log_to_stderr(self.options.verbosity)
        if self.options.watch:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                sweep.watch()
        else:
            woken = sweep.sweep_once()
            self.answer({"woken": woken}, f"Woke {', '.join(woken)}." if woken else "Nothing is due.")
