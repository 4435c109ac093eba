"""Gives each attempt fresh context variables, so that it inherits nothing from an earlier attempt.

That includes the active language and time zone, which Django keeps in context variables.
"""

import decimal
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from typing import Any, TypeVar

from django.core.cache import caches

T = TypeVar("T")


def snapshot() -> Context:
    """Copies this thread's context variables, so that every later attempt on the thread can start from them."""
    # Django keeps its cache clients in context variables. They are made first, or each attempt would connect anew.
    for alias in caches:
        with suppress(Exception):
            caches[alias]
    return copy_context()


def isolated(start: Context, function: Callable[..., T], *args: Any) -> T:
    return start.copy().run(_enter, function, args)


def _enter(function: Callable[..., T], args: tuple[Any, ...]) -> T:
    decimal.setcontext(decimal.getcontext().copy())  # It is copied, because user code changes it in place.
    return function(*args)
