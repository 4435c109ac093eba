"""With its default options, Sentry records every query and every frame's variables. Encrypted data is in none."""

import subprocess
import sys

import pytest

from tests.lab.private import MARKER, new_key
from tests.support.cluster import ROOT

pytestmark = pytest.mark.slow


def report():
    """This runs in a process of its own, because the default integrations patch Django and Redis for good."""
    import sentry_sdk
    from django.conf import settings
    from django.db import connection
    from django.test import override_settings
    from sentry_sdk.transport import Transport

    from sagas import operations
    from sagas.models import SagaInstance
    from sagas.testing import drain
    from tests.lab.private import marked, start_order

    class Printing(Transport):
        def capture_envelope(self, envelope):
            print(envelope.serialize().decode())

    def refuse(execute, sql, params, many, context):
        is_write = "INSERT" in sql and "sagas_saga" in sql
        return execute(sql.replace("sagas_saga", "sagas_missing") if is_write else sql, params, many, context)

    def reported(function, *args, **kwargs):
        try:
            function(*args, **kwargs)
        except Exception:
            sentry_sdk.capture_exception()

    # More breadcrumbs are kept than by default, so that the report has every query.
    sentry_sdk.init(dsn="http://dummy@127.0.0.1/1", transport=Printing, max_breadcrumbs=5000)
    saga = start_order("k")
    drain()
    assert saga in SagaInstance.objects.search(marked("input"))
    sentry_sdk.capture_message("The breadcrumbs hold the queries.")
    with connection.execute_wrapper(refuse):
        reported(start_order, "refused")
    start_order("unreadable")
    with override_settings(SAGAS={**settings.SAGAS, "ENCRYPTION_KEYS": []}):
        drain()
        reported(lambda: SagaInstance.objects.get(pk=saga.pk).context)
    with override_settings(SAGAS={**settings.SAGAS, "LEASE": "soon"}):
        reported(operations.erase, saga)
    operations.erase(saga)
    sentry_sdk.capture_message("It is erased.")


def test_sentry_gets_no_data_and_no_key(cluster):
    key = new_key()
    cluster.settings.update(ENCRYPTION_KEYS=[key], CARRY=["tests.lab.private.carrier"])
    command = [sys.executable, "manage.py", "shell", "-c", f"from {__name__} import report; report()"]
    sent = subprocess.check_output(command, cwd=ROOT, env=cluster.env(), text=True)
    for expected in (
        "sagas_historyentry",
        "$encrypted",
        "sagas_missing",
        "Add that key",
        "LEASE",
        '"vars"',
        "It is erased.",
    ):
        assert expected in sent
    assert [sent[max(at - 300, 0) : at + 50] for secret in (MARKER, key) if (at := sent.find(secret)) >= 0] == []
