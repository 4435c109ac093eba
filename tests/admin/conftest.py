import pytest
from django.contrib.auth.models import Permission

from sagas.testing import drain
from tests.lab.sagas import Plain
from tests.support.sagas import fresh, scripted


@pytest.fixture
def failed(db):
    """Stuck at the undo of B, which works when it is retried."""
    saga = Plain.start(scripted(C="fail", undo_B="raise raise raise ok"), key="k")
    drain(advance=1)
    return fresh(saga)


@pytest.fixture
def staff(client, django_user_model):
    """Logs in a member of staff with just these permissions."""

    def staff(*codenames):
        user = django_user_model.objects.create(username="-".join(["staff", *codenames]), is_staff=True)
        user.user_permissions.set(
            Permission.objects.filter(codename__in=[f"{name}_sagainstance" for name in codenames])
        )
        client.force_login(user)
        return client

    return staff
