"""The verbs `worker` and `sweep`."""

import argparse
import logging
import signal
from contextlib import suppress
from pathlib import Path

from sagas import _internals
from sagas._conf import MAX_CONCURRENCY, config, require_queue
from sagas.alerts._sending import send_in_background, send_once
from sagas.db.pool import DEFAULT_CONNECTIONS
from sagas.definition import registry
from sagas.errors import ConfigurationError, InvalidArgument
from sagas.management.verbs.base import Verb, positive
from sagas.runtime.logs import logger
from sagas.runtime.worker import process, reloader, rq_worker, spawning, supervisor, sweeper
from sagas.runtime.worker.state import ProcessState

_PASSED_ON = ("processes", "concurrency", "connections", "heartbeat", "verbosity")


def _log_to_stderr(verbosity: int) -> None:
    """Sends this app's log to standard error, unless the project's logging already handles it."""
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
        parser.add_argument(
            "--concurrency", type=_concurrency, metavar="N", help="Attempts at once in each process; CONCURRENCY or 1."
        )
        parser.add_argument(
            "--connections",
            type=positive,
            default=DEFAULT_CONNECTIONS,
            metavar="N",
            help="Database connections that the steps of a process share.",
        )
        until = parser.add_mutually_exclusive_group()
        until.add_argument("--burst", action="store_true", help="Exit once nothing is due.")
        until.add_argument("--reload", action="store_true", help="Restart when the code changes. For development.")
        parser.add_argument("--heartbeat", type=Path, metavar="FILE", help="Touched each second, for a liveness probe.")

    def run(self) -> None:
        options = self.options
        queues = list(dict.fromkeys(options.queues)) or registry.queues()
        for queue in queues:
            require_queue(queue, "The worker")
        try:
            rq_worker.check_queues(queues)
        except ValueError:
            raise ConfigurationError(
                f"The queues {', '.join(queues)} differ in their Redis connection, class or serializer. "
                "Run a worker for each."
            ) from None
        _log_to_stderr(options.verbosity)
        chosen = process.WorkerOptions(
            queues,
            concurrency=options.concurrency or config().CONCURRENCY,
            connections=options.connections,
            burst=options.burst,
            log_level="INFO" if options.verbosity > 2 else "WARNING",
        )
        if spawning.is_spawned():
            process.work(chosen, spawning.attach_to_parent())
        elif spawning.is_spawned(spawning.RELOADER):
            spawning.attach_to_parent(spawning.RELOADER)
            self._begin(chosen)
        elif options.reload:
            self._reload()
        else:
            self._begin(chosen)

    def _reload(self) -> None:
        options, is_typed = self.options, _internals.was_typed(self.command)
        given = {name: getattr(options, name) for name in _PASSED_ON}
        flags = [f"--{name}={value}" for name, value in given.items() if value is not None]
        command = spawning.command_line(None if is_typed else ["worker", *options.queues, *flags])
        reloader.Reloader(command, self._tell).run()

    def _tell(self, line: str) -> None:
        if self.options.verbosity:
            self.say(line)
            self.command.stdout.flush()

    def _begin(self, chosen: process.WorkerOptions) -> None:
        options, is_typed = self.options, _internals.was_typed(self.command)
        if options.heartbeat:
            try:
                options.heartbeat.touch()
            except OSError as error:
                raise InvalidArgument(f"--heartbeat: cannot write {options.heartbeat}: {error.strerror}.") from None
        sizes = f"Processes: {options.processes}. Concurrency: {chosen.concurrency}."
        self._tell(f"Working on {', '.join(chosen.queues)}. {sizes}")
        if not options.burst:
            send_in_background()
        self._work(chosen, is_typed=is_typed)
        if options.burst:
            send_once()

    def _work(self, chosen: process.WorkerOptions, *, is_typed: bool) -> None:
        options = self.options
        # A single burst runs in this process, where a test can see it, unless the process may have to be replaced.
        if options.burst and options.processes == 1 and not (is_typed and chosen.concurrency > 1):
            process.work(chosen, ProcessState())
            return
        sizes = f"--concurrency={chosen.concurrency} --connections={chosen.connections} -v{options.verbosity}"
        arguments = ["worker", *chosen.queues, *sizes.split(), *["--burst"] * chosen.burst]
        command = spawning.command_line(None if is_typed else arguments)
        supervisor.supervise(command, processes=options.processes, burst=options.burst, heartbeat=options.heartbeat)


def _concurrency(text: str) -> int:
    if (number := positive(text)) > MAX_CONCURRENCY:
        raise argparse.ArgumentTypeError(f"{number:,} is over the limit of {MAX_CONCURRENCY:,}; add processes instead")
    return number


class Sweep(Verb):
    """Wake the queues that have due work, and send alerts. This is needed only if you run RQ's own workers."""

    name = "sweep"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--watch", action="store_true", help="Keep sweeping until stopped.")

    def run(self) -> None:
        _log_to_stderr(self.options.verbosity)
        if self.options.watch:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                send_in_background()
                sweeper.Sweeper().run()
        else:
            try:
                woken = sweeper.sweep_once()
            finally:
                send_once()  # Alerts need no Redis, and matter most when it is down.
            self.answer({"woken": woken}, f"Woke {', '.join(woken)}." if woken else "Nothing is due.")
