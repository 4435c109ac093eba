"""Each private interface that we rely on. A failure here means that a new version of a library has changed it."""

import asyncio
import inspect
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.core import mail
from django.core.management import BaseCommand, call_command
from django.db import Error, connection, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from redis import ConnectionPool
from rq import SimpleWorker

from sagas import _internals
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.attempts import event_loop


def test_django_marks_the_block_of_a_test_case(db):
    with transaction.atomic():
        assert [_internals.is_test_case_block(block) for block in connection.atomic_blocks[-2:]] == [True, False]


def test_django_records_that_a_test_runner_has_set_it_up(monkeypatch):
    assert _internals.is_under_test_runner()
    monkeypatch.delattr("django.test.utils._TestState.saved_data")
    assert (hasattr(mail, "outbox"), _internals.is_under_test_runner()) == (True, False)


def test_djangos_errors_lead_to_their_connection(db):
    with pytest.raises(Error) as raised, transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SELECT * FROM nowhere")
    assert _internals.connection_that_raised(raised.value) is connections["default"]
    assert _internals.connection_that_raised(Error()) is None


def test_django_reads_prefetched_rows_without_a_query():
    saga, entry = SagaInstance(), HistoryEntry()
    _internals.set_prefetched(saga, {"history": [entry]})
    assert (saga.history.all()[0] is entry, saga.history.count()) == (True, 1)


def test_django_tells_a_typed_command_from_a_called_one():
    seen = []

    class Command(BaseCommand):
        requires_system_checks = []

        def handle(self, **options):
            seen.append(_internals.was_typed(self))

    call_command(Command())
    (thread := threading.Thread(target=Command().run_from_argv, args=[["manage.py", "probe"]])).start()
    thread.join()
    assert seen == [False, True]


def test_django_closes_a_connection_through_one_method():
    assert "self._close()" in inspect.getsource(BaseDatabaseWrapper.close)


def test_asyncio_forgets_a_running_loop():
    loop = asyncio.new_event_loop()
    try:
        asyncio._set_running_loop(loop)
        assert event_loop.is_running_here()
        _internals.unset_running_loop()
        assert not event_loop.is_running_here()
    finally:
        asyncio._set_running_loop(None)
        loop.close()


def test_asgiref_names_the_callers_loop():
    async def ask():
        return await sync_to_async(_internals.callers_loop, thread_sensitive=False)() is asyncio.get_running_loop()

    assert asyncio.run(ask())


def test_asgiref_runs_on_the_loop_that_it_is_given_and_serves_the_waiting_thread():
    async def ask():
        return asyncio.get_running_loop(), _internals.call_on_waiting_thread(threading.current_thread)

    with _internals.async_to_sync_on(loop := event_loop.shared.get()):
        assert async_to_sync(ask)() == (loop, threading.current_thread())


def test_the_options_of_a_redis_pool_make_an_independent_pool():
    pool = ConnectionPool(host="127.0.0.1", port=1, db=3)
    options = _internals.redis_options(pool)
    assert ConnectionPool(**options).make_connection().db == 3
    assert not [name for name, value in options.items() if getattr(value, "pool", None) is pool]


def test_rq_installs_its_signal_handlers_through_one_method():
    assert "self._install_signal_handlers()" in inspect.getsource(SimpleWorker.work)
