"""A clean start for user code. Django keeps the active language and time zone in context variables too."""

import decimal
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from typing import Any, TypeVar

from django.core.cache import caches

T = TypeVar("T")


def snapshot() -> Context:
    """This thread's context variables as they are now, for every later attempt on it to start from."""
    # Django keeps its cache clients there as well, and each attempt would otherwise connect anew.
    for alias in caches:
        with suppress(Exception):
            caches[alias]
    return copy_context()


def isolated(start: Context, function: Callable[..., T], *args: Any) -> T:
    return start.copy().run(_enter, function, args)


def _enter(function: Callable[..., T], args: tuple[Any, ...]) -> T:
    decimal.setcontext(decimal.getcontext().copy())  # People change this one in place.
    return function(*args)
