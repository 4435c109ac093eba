"""The prepared statements on a worker's own connection to PostgreSQL."""

import contextlib

import pytest
from django.db import NotSupportedError, ProgrammingError

from sagas.db import errors as db_errors
from sagas.db import writer_connection
from sagas.models import SagaInstance
from sagas.runtime.worker.serial import SerialWorker
from sagas.runtime.worker.state import ProcessState
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import Plain
from tests.lab.script import Scripted
from tests.support.database import only_on, sql
from tests.support.sagas import declare, ended, outcomes

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql")]


@pytest.fixture
def serial_worker():
    with contextlib.closing(SerialWorker(ProcessState())) as serial_worker:
        yield serial_worker


def run_ten(serial_worker):
    saga = declare(*map(Scripted, "ABCDEFGHIJ")).start({})
    serial_worker.serve("default", "a job")
    assert outcomes(saga) == ["succeeded"] * 10


def test_statements_are_prepared_there_and_not_on_the_steps_connection(serial_worker):
    run_ten(serial_worker)
    prepared = "SELECT name FROM pg_prepared_statements"
    assert (bool(serial_worker.writer.call(lambda: sql(prepared))), sql(prepared)) == (True, [])


def test_a_plan_made_for_a_tiny_table_does_not_outlast_its_growth(serial_worker, monkeypatch):
    def rows_scanned():
        serial_worker.writer.call(lambda: sql("SELECT pg_stat_force_next_flush()"))
        return sql("SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = 'sagas_sagainstance'")[0][0]

    SagaInstanceFactory(state="completed")
    sql("VACUUM ANALYZE sagas_sagainstance")
    run_ten(serial_worker)
    run_ten(serial_worker)
    SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1000, state="completed"))
    monkeypatch.setattr(writer_connection, "_PLAN_LIFE", 0)
    before = rows_scanned()
    run_ten(serial_worker)
    assert rows_scanned() - before < 1000


@pytest.fixture
def alter():
    """Changes the type of a column that every claim returns."""
    statement = "ALTER TABLE sagas_sagainstance ALTER COLUMN ticket TYPE varchar({})"
    yield lambda: sql(statement.format(600))
    sql(statement.format(500))


@pytest.mark.parametrize("concurrency", [1, 4])
def test_a_worker_goes_on_after_a_column_has_changed_its_type(alter, cluster, concurrency):
    cluster.settings["CONCURRENCY"] = concurrency
    cluster.worker()
    for _ in range(6):
        ended(Plain.start({}))
    alter()
    for _ in range(3):
        assert outcomes(ended(Plain.start({}))) == ["succeeded"] * 3
    assert "Traceback" not in cluster.log.read_text()


def test_a_step_is_not_blamed_for_a_column_that_changed_while_it_ran(alter, serial_worker):
    def read():
        return sql("SELECT ticket FROM sagas_sagainstance WHERE key = %s", "k")

    for _ in range(4):
        serial_worker.writer.call(read)
    alter()
    with pytest.raises(NotSupportedError) as outdated:
        serial_worker.writer.call(read)
    assert (db_errors.is_worth_repeating(outdated.value), serial_worker.writer.call(read)) == (True, [])
    with pytest.raises(NotSupportedError) as unsupported:
        sql("SELECT count(*) FROM sagas_sagainstance FOR UPDATE")
    assert not db_errors.is_worth_repeating(unsupported.value)


def test_a_statement_is_prepared_again_when_its_parameter_no_longer_fits(serial_worker):
    def read():
        return sql("SELECT 1 FROM altered WHERE value = %s", "1")

    sql("CREATE TABLE altered (value text)")
    try:
        for _ in range(4):
            serial_worker.writer.call(read)
        sql("ALTER TABLE altered ALTER COLUMN value TYPE integer USING value::integer")
        with pytest.raises(ProgrammingError):
            serial_worker.writer.call(read)
        assert serial_worker.writer.call(read) == []
    finally:
        sql("DROP TABLE altered")
