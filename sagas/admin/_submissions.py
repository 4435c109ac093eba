"""Makes each confirmation count once. A double click, or a reload, leads to the result of the first submission."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

from django.contrib import messages
from django.contrib.admin import ModelAdmin
from django.db import IntegrityError
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.crypto import salted_hmac
from django.utils.html import conditional_escape
from django.utils.safestring import mark_safe

from sagas import _clock
from sagas.db import database
from sagas.models.bulk import Submission

_FIELD = "submission"
_KEPT_FOR = timedelta(days=1)


@dataclass(frozen=True)
class Redirect:
    """Where a submission leads, and what the operator is told there."""

    url: str
    message: str = ""
    level: int = messages.INFO
    #: A refusal is not stored, because it may quote what was typed. A repeat is simply refused again.
    is_refusal: bool = False


def hidden_field() -> tuple[str, str]:
    """Returns the name and the value of the field that tells one showing of a form from another."""
    return _FIELD, uuid4().hex


def own_url(request: HttpRequest) -> str:
    """Returns the address of the request's page. That of a list includes its filters and its search."""
    return f"{request.path}?{request.GET.urlencode()}".removesuffix("?")


def once(admin: "ModelAdmin[Any]", request: HttpRequest, view: Callable[[], Redirect | HttpResponse]) -> HttpResponse:
    """Calls the view, unless this user has already submitted the same form with the same values."""
    if _FIELD not in request.POST:
        return _respond(admin, request, view())
    pk, now = _fingerprint(request), _clock.now()
    with database.atomic():
        if (first := _claim(Submission(pk=pk, created_at=now))) is not None:
            url = first.url or own_url(request)
            return _respond(admin, request, Redirect(url, mark_safe(first.message), first.level))
        result, claim = view(), Submission.objects.filter(pk=pk)
        if isinstance(result, Redirect) and not result.is_refusal:
            # A search may name a person, so the page's own address is not stored. A repeat brings it along.
            url = "" if result.url == own_url(request) else result.url
            claim.update(url=url, message=conditional_escape(result.message), level=result.level)
        else:
            claim.delete()  # Nothing was done.
    if expired := list(Submission.objects.filter(created_at__lt=now - _KEPT_FOR).values_list("pk", flat=True)[:100]):
        Submission.objects.filter(pk__in=expired).delete()
    return _respond(admin, request, result)


def _fingerprint(request: HttpRequest) -> UUID:
    values = sorted(each for each in request.POST.lists() if each[0] != "csrfmiddlewaretoken")
    text = json.dumps([str(request.user.pk), request.path, values])
    # MariaDB refuses a UUID whose version bits are arbitrary.
    return UUID(bytes=salted_hmac(__name__, text, algorithm="sha256").digest()[:16], version=4)


def _claim(new: Submission) -> Submission | None:
    """Returns the first submission if this is a repeat. The insert waits for one that is still being handled."""
    earlier = Submission.objects.filter(pk=new.pk)
    try:
        with database.atomic():
            new.save(force_insert=True, using=earlier.db)
    except IntegrityError:
        # On MySQL at REPEATABLE READ, only a locking read is sure to see the first one.
        first: Submission = earlier.first() or earlier.select_for_update().get()
        return first
    return None


def _respond(admin: "ModelAdmin[Any]", request: HttpRequest, result: Redirect | HttpResponse) -> HttpResponse:
    if not isinstance(result, Redirect):
        return result
    message = conditional_escape(result.message)
    # The browser may have kept the first response's message without showing it.
    storage: Any = messages.get_messages(request)
    is_queued = any(each.message == message for each in storage)
    storage.used = False
    if message and not is_queued:
        admin.message_user(request, message, result.level)
    return HttpResponseRedirect(result.url)
