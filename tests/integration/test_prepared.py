"""The prepared statements of the PostgreSQL path."""

import pytest
from django.db import connection

from sagas.models import SagaInstance
from sagas.store import prepared
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.script import Scripted
from tests.support.database import only_on, sql
from tests.support.sagas import declare, outcomes

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql")]


@pytest.fixture(autouse=True)
def own_session():
    connection.close()
    yield
    connection.close()


def run_ten(step):
    assert outcomes(declare(*map(step, "ABCDEFGHIJ")).run({})) == ["succeeded"] * 10


def test_a_pooler_that_loses_prepared_statements_costs_nothing():
    class Pooled(Scripted):
        def execute(self, ctx):
            super().execute(ctx)
            sql("DEALLOCATE ALL")

    def prepared_by(step):
        run_ten(step)
        return sql("SELECT name FROM pg_prepared_statements")

    assert (bool(prepared_by(Scripted)), prepared_by(Pooled), prepared_by(Scripted)) == (True, [], [])


def test_a_plan_made_for_a_tiny_table_does_not_outlast_its_growth(monkeypatch):
    def rows_scanned():
        sql("SELECT pg_stat_force_next_flush()")
        return sql("SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = 'sagas_sagainstance'")[0][0]

    SagaInstanceFactory()
    sql("VACUUM ANALYZE sagas_sagainstance")
    run_ten(Scripted)
    run_ten(Scripted)
    SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1000))
    monkeypatch.setattr(prepared, "_PLAN_LIFE", 0)
    before = rows_scanned()
    run_ten(Scripted)
    assert rows_scanned() - before < 1000
