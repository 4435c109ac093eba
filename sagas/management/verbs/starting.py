"""The verbs `start` and `send`."""

import argparse
import json
import operator
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

from django.core.management.base import CommandError

from sagas import operations
from sagas._text import suggest
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint
from sagas.definition.names import clean_key
from sagas.definition.states import ENDED, SagaState
from sagas.errors import InvalidArgument, InvalidEvent, SagaError
from sagas.management.progress import ProgressBar
from sagas.management.records import read_records
from sagas.management.verbs.base import Verb, duration
from sagas.models import SagaEvent, SagaInstance
from sagas.reporting import export
from sagas.runtime.enqueue import sending, starting
from sagas.serialization import codec
from sagas.serialization.parsing import parse_object
from sagas.store import sagas as store

_BATCH = 1_000
NOT_COMPLETED = 3


def _size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


class Start(Verb):
    """Start one saga, or one for each record of a file."""

    name = "start"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga_type", metavar="NAME")
        source = parser.add_mutually_exclusive_group()
        source.add_argument("--context", default="{}", metavar="JSON", help="The context, as a JSON object.")
        source.add_argument("--file", help="A JSON object, an array or JSON Lines; - for standard input.")
        key = parser.add_mutually_exclusive_group()
        key.add_argument("--key", help="The key of a single saga.")
        key.add_argument("--key-field", metavar="FIELD", help="The field of the context that gives each key.")
        parser.add_argument("--wait", action="store_true", help="Wait for the end; exit with 3 unless completed.")
        parser.add_argument("--timeout", type=duration, help="How long --wait waits, such as 30s.")

    def run(self) -> None:
        blueprint, field = registry.lookup(self.options.saga_type), self.options.key_field
        blueprint.require_queues()
        fields = blueprint.context_type.model_fields
        if field is not None and field not in fields:
            raise InvalidArgument(f"{blueprint.context_type.__name__} has no field {field!r}.{suggest(field, fields)}")
        database.sync_clock()
        if self.options.file is None:
            self._start_one(blueprint)
        else:
            self._start_file(blueprint)

    def _check(self, blueprint: Blueprint, record: dict[str, Any]) -> tuple[str, str | None]:
        """Validates a record, and returns the stored form of its context and its key."""
        context = codec.coerce(blueprint.context_type, record, strict=False)
        document, field, key = codec.dump(context), self.options.key_field, self.options.key
        if field is not None:
            if field not in context.model_fields_set:
                raise InvalidArgument(f"{field}: it gives the key, so every record needs it.")
            key = clean_key(
                document.masked()[field] if (field,) not in document.secrets else None, f"{field}, the key,"
            )
        return document.text, None if key is None else clean_key(key)

    def _start_one(self, blueprint: Blueprint) -> None:
        new = starting.new_row(blueprint, *self._check(blueprint, parse_object(self.options.context, "--context")))
        (row,) = starting.store_new(blueprint, [new])
        started = row is new
        if self.options.wait:
            row = operations.wait(row, timeout=self.options.timeout)
        line = f"{'Started' if started else 'Already started:'} {row} as {row.pk}; it is {row.state}."
        self.answer({**export.brief(row), "started": started}, line)
        if self.options.wait and row.state != SagaState.COMPLETED:
            raise CommandError(f"It did not complete: {row.last_error!r}", returncode=NOT_COMPLETED)

    def _start_file(self, blueprint: Blueprint) -> None:
        # Every record is checked before any saga starts. Checked records wait on disk, so that memory use does not
        # grow.
        with tempfile.TemporaryFile("w+") as checked, tempfile.TemporaryFile("w+") as ids:
            total = self._check_file(blueprint, checked)
            checked.seek(0)
            started = self._store(blueprint, map(json.loads, checked), total, ids)
            ids.seek(0)
            states = self._wait_for(ids, total) if self.options.wait else Counter()
        lines = [f"Started {started:,}; {total - started:,} had been started already."]
        lines += [f"{count:,} {state}" for state, count in states.items()]
        self.answer({"started": started, "existing": total - started, **states}, *lines)
        if states.keys() - {SagaState.COMPLETED}:
            raise CommandError("Not all of them completed.", returncode=NOT_COMPLETED)

    def _check_file(self, blueprint: Blueprint, checked: IO[str]) -> int:
        total = 0
        try:
            with self._open() as source, ProgressBar(self.command.stderr, "Checking", _size(source)) as bar:
                for total, (line, record) in enumerate(read_records(source), 1):
                    if total > 1 and self.options.key is not None:
                        raise InvalidArgument("--key is for a single record. Use --key-field.")
                    try:
                        print(json.dumps(self._check(blueprint, record)), file=checked)
                    except SagaError as error:
                        raise InvalidArgument(f"Line {line} (record {total}): {str(error).rstrip('.')}.") from None
                    bar.move_to(source.tell())
        except SagaError as error:
            raise InvalidArgument(f"{error} Nothing was started.") from None
        except OSError as error:
            raise InvalidArgument(f"Cannot read {self.options.file}: {error.strerror}.") from None
        return total

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        """Copies the input to a temporary file, because a pipe cannot be measured or rewound."""
        path = self.options.file
        with tempfile.TemporaryFile() as copy:
            if path == "-":
                stdin: Any = getattr(self.options, "stdin", sys.stdin)
                shutil.copyfileobj(getattr(stdin, "buffer", stdin), copy)
            else:
                with open(path, "rb") as source:
                    shutil.copyfileobj(source, copy)
            copy.seek(0)
            yield copy

    def _store(self, blueprint: Blueprint, records: Iterator[Any], total: int, ids: IO[str]) -> int:
        started = done = 0
        with ProgressBar(self.command.stderr, "Starting", total) as bar:
            while batch := list(islice(records, _BATCH)):
                rows = [starting.new_row(blueprint, input_json, key) for input_json, key in batch]
                holders = starting.store_all(blueprint, rows)
                started += sum(map(operator.is_, rows, holders))
                if self.options.wait:
                    ids.writelines(f"{row.pk}\n" for row in holders)
                done += len(batch)
                bar.move_to(done)
        return started

    def _wait_for(self, ids: Iterable[str], total: int) -> Counter[str]:
        states: Counter[str] = Counter()
        began, timeout = time.monotonic(), self.options.timeout
        with ProgressBar(self.command.stderr, "Waiting ", total) as bar:
            for saga_id in ids:
                left = None if timeout is None else max(timeout.total_seconds() - (time.monotonic() - began), 0)
                row: SagaInstance = operations.wait(saga_id, timeout=left)
                states[row.state] += 1
                bar.move_to(states.total())
        return states


class Send(Verb):
    """Send an event to the saga with a key."""

    name = "send"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga_type", metavar="NAME")
        parser.add_argument("key", metavar="KEY")
        parser.add_argument("event", metavar="EVENT", help="Its stored name, or its class's name.")
        parser.add_argument("--data", default="{}", metavar="JSON", help="Its fields, as a JSON object.")
        parser.add_argument("--event-id", help="With this, a repeat is dropped.")

    def run(self) -> None:
        options, blueprint = self.options, registry.lookup(self.options.saga_type)
        known = {event.__name__: event for event in blueprint.event_types} | blueprint.events
        if options.event not in known:
            hint = suggest(options.event, known) or f" It listens for {', '.join(blueprint.events) or 'no events'}."
            raise InvalidEvent(f"{blueprint.name} does not listen for {options.event!r}.{hint}")
        event = codec.coerce(known[options.event], parse_object(options.data, "--data"), strict=False)
        row = sending.send(blueprint, options.key, event, options.event_id)
        saga = store.holder(blueprint.name, row.key)
        outlook = f"Its saga is {saga.state}." if saga else "No saga has that key yet."
        if saga and saga.state in ENDED and row.state == SagaEvent.State.PENDING:
            outlook = f"Its saga is already {saga.state}, and will not consume it."
        self.answer(export.event(row), f"The event {row} is stored. {outlook}")
