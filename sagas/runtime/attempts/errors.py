"""Decides whether an exception from user code leaves doubt, whether it is retried, and how it is described."""

import asyncio
import json
from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError
from xml.sax import SAXParseException

from django.db import InterfaceError, OperationalError
from pydantic import ValidationError

from sagas._conf import config
from sagas._text import describe_exception, storable
from sagas._tracebacks import causes, frames, module_of
from sagas.definition.retry import Retry
from sagas.errors import StepTimeout
from sagas.runtime.attempts.clients import is_from_client, is_kind, status_of
from sagas.runtime.attempts.timeouts import Cancelled

#: These errors count as an unreadable reply. With some clients the step parses the reply itself, so nothing else shows
#: that a request was made.
_UNREADABLE = (json.JSONDecodeError, ParseError, ExpatError, SAXParseException)
_MOST_CAUSES_NAMED = 5


def leaves_doubt(
    error: BaseException, named: tuple[type[BaseException], ...] | None, outer: BaseException | None
) -> bool:
    """Says whether the step may have had its effect in spite of the error.

    `named` holds the types in `in_doubt_on`, or is None for the default rule.
    """
    if not isinstance(error, Exception):
        return True
    has_default_rule = named is None or config().STRICT
    return any(
        isinstance(each, (StepTimeout, Cancelled, named or ())) or (has_default_rule and _by_default(each))
        for each in causes(error, outer)
    )


def is_outage(error: BaseException, outer: BaseException | None) -> bool:
    """Says whether the error means that the provider is down or overloaded, and has not given an answer."""
    chain = list(causes(error, outer))
    statuses = {status for each in chain if (status := status_of(each)) is not None}
    if 429 in statuses or any(isinstance(each, StepTimeout) for each in chain):
        return True
    if any(400 <= status < 500 for status in statuses):
        return False
    return not isinstance(error, Exception) or any(
        isinstance(each, Cancelled) or _is_unanswered(each) for each in chain
    )


def _by_default(error: BaseException) -> bool:
    """A reply that does not fit its model leaves doubt, although the provider has answered and so is not down."""
    return isinstance(error, ValidationError) or _is_unanswered(error)


def _is_unanswered(error: BaseException) -> bool:
    # A database whose connection breaks may have committed. The sagas' own database is dealt with before this.
    if isinstance(error, (OSError, OperationalError, InterfaceError, *_UNREADABLE)):
        return True
    if isinstance(error, ValidationError):
        return any(each["type"] == "json_invalid" for each in error.errors(include_input=False))
    if (status := status_of(error)) is not None and status >= 400:
        return status >= 500 or status in (408, 409)
    return is_from_client(error) or type(error).__name__ == "XMLSyntaxError"  # lxml raises that one.


class ErrorChain:
    """Follows an error's causes. All code in the top-level packages of the `owners` counts as the user's own."""

    def __init__(self, owners: Iterable[object], outer: BaseException | None) -> None:
        modules = {cls.__module__ for owner in owners for cls in type(owner).__mro__}
        modules |= {getattr(owner, "__module__", "") for owner in owners}
        self._packages = {module.partition(".")[0] for module in modules} - {"sagas"}
        self._outer = outer

    def _is_own(self, error: BaseException) -> bool:
        raised_in = [module_of(frame).partition(".")[0] for frame in frames(error)][-1:]
        return isinstance(error, StepTimeout | Cancelled) or not self._packages.isdisjoint(raised_in)

    def _chain(self, error: BaseException, *, through_own: bool) -> Iterator[BaseException]:
        seen, frontier = {id(self._outer)}, [error]
        while frontier:
            each = frontier.pop(0)
            if id(each) in seen:
                continue
            seen.add(id(each))
            yield each
            link = each.__cause__ or each.__context__
            if isinstance(each, BaseExceptionGroup):
                frontier += each.exceptions
            elif link is not None and not self._is_own(each):
                frontier.append(link)  # `from None` is ignored, as clients use it only to shorten tracebacks.
            elif link is not None and through_own and (each.__cause__ or not each.__suppress_context__):
                frontier.append(link)

    def is_retried(self, error: BaseException, policy: Retry) -> bool:
        """Says whether the policy retries the error.

        The causes of an error that the step's own code raised are not followed, because it may mean "do not retry".
        """
        if not isinstance(policy.on, type | tuple):
            return isinstance(error, Exception) and bool(policy.on(error))
        kinds = policy.on if isinstance(policy.on, tuple) else (policy.on,)
        if not isinstance(error, Exception):
            return isinstance(error, kinds)
        return any(is_kind(each, kinds) for each in self._chain(error, through_own=False))

    def describe(self, error: BaseException) -> str:
        """Returns the error's text, and adds to its first line the deepest causes that it does not yet name."""
        text = describe_exception(error)
        if isinstance(error, StepTimeout):
            return text
        is_group = isinstance(error, BaseExceptionGroup)
        chain = list(self._chain(error, through_own=True))[1:]
        # A cancellation or a `WouldBlock` lies under many errors of async clients, and explains nothing.
        telling = [each for each in chain if not isinstance(each, BaseExceptionGroup | asyncio.CancelledError)]
        telling = [each for each in telling if each.args or isinstance(each, OSError) or is_group]
        deepest = [each for each in telling if not any(link in telling for link in list(causes(each))[1:])]
        names = dict.fromkeys(describe_exception(each).partition("\n")[0] for each in deepest)
        first, newline, rest = text.partition("\n")
        if new := [name for name in names if name not in first][:_MOST_CAUSES_NAMED]:
            return storable(f"{first} (caused by {'; '.join(new)}){newline}{rest}")
        return text
