"""Formats badges, counts, durations and JSON values for the admin pages."""

import json
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from django.contrib.auth import get_user_model
from django.utils.formats import number_format
from django.utils.html import format_html
from django.utils.safestring import SafeString
from django.utils.translation import gettext as _

from sagas._language import own_language
from sagas._text import storable
from sagas.models import SagaInstance

_LONGEST_VALUE = 5_000


def badge(kind: str, label: object) -> SafeString:
    return format_html('<span class="saga-badge saga-{}">{}</span>', kind, label)


def two_lines(main: str, aside: object) -> str:
    return format_html('{} <span class="saga-quiet saga-aside">{}</span>', main, aside) if aside else main


@own_language()
def count(number: int, most: int | None = None) -> str:
    capped = most is not None and number > most
    return number_format(most if most and capped else number, force_grouping=True) + "+" * capped


@own_language()
def span(length: timedelta) -> str:
    """Formats a duration in a single unit that suits its length."""
    seconds = max(length.total_seconds(), 0)
    if seconds < 0.9995:
        return _("%(n)s ms") % {"n": number_format(round(seconds * 1000, 1), 1 if seconds < 0.01 else 0)}
    if seconds < 120:
        return _("%(n)s s") % {"n": number_format(round(seconds, 1), 1 if seconds < 10 else 0)}
    if seconds < 2 * 3600:
        return _("%(n)s min") % {"n": int(seconds // 60)}
    if seconds < 2 * 86400:
        return _("%(n)s h") % {"n": int(seconds // 3600)}
    return _("%(n)s days") % {"n": int(seconds // 86400)}


def json_value(value: Any, *, indent: int | None = 2) -> str:
    flat = json.dumps(value, ensure_ascii=False)
    return storable(flat if len(flat) < 60 else json.dumps(value, ensure_ascii=False, indent=indent), _LONGEST_VALUE)


def changes(found: Iterable[dict[str, Any]]) -> list[dict[str, str]]:
    return [
        {name: value if name == "path" else json_value(value, indent=None) for name, value in change.items()}
        for change in found
    ]


def attach_assignees(rows: Iterable[SagaInstance]) -> None:
    """Fetches the assignees in one query. A join would not do, as users may be in another database than sagas."""
    assigned = [row for row in rows if row.assignee_id is not None]
    users = get_user_model()._default_manager.in_bulk({row.assignee_id for row in assigned})
    for row in assigned:
        row._state.fields_cache["assignee"] = users.get(row.assignee_id)
