"""Making arbitrary text safe to store, print and compare."""

import difflib
import re
import traceback
import unicodedata
from collections.abc import Iterable

MAX_ERROR_LENGTH = 4_000
MAX_TRACEBACK_LENGTH = 16_000

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_VARYING = re.compile(
    r"""
      \b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b     # a UUID
    | \b[a-z]{2,8}_(?=[a-z0-9]*\d)[a-z0-9]{6,}\b          # a provider's id, such as ch_3Nx9aB
    | \b[a-z]*\d\w*(?:[.,:]\d+)*                          # a number, or a word with a digit in it
    """,
    re.IGNORECASE | re.VERBOSE,
)


def _escape(character: str) -> str:
    return character.encode("unicode_escape").decode()


def is_storable(text: str) -> bool:
    return _UNSTORABLE.search(text) is None


def storable(text: str, limit: int = MAX_ERROR_LENGTH) -> str:
    """Escape what some database would refuse, and cut out the middle of what is too long."""
    text = _UNSTORABLE.sub(lambda match: _escape(match[0]), text)
    if len(text) <= limit:
        return text
    gap = " [...] "
    tail = (limit - len(gap)) // 2
    return text[: limit - len(gap) - tail] + gap + text[-tail:]


def printable(text: str) -> str:
    """One line with no control characters, for terminals and mail headers."""
    if text.isprintable():
        return text
    return "".join(_escape(c) if unicodedata.category(c) in {"Cc", "Cf", "Cs", "Zl", "Zp"} else c for c in text)


def describe_exception(error: BaseException) -> str:
    """As the last line of a traceback, but with no module before the class's name."""
    text = "".join(traceback.format_exception_only(error)).strip()
    return storable(text.removeprefix(f"{type(error).__module__}."))


def format_traceback(error: BaseException) -> str:
    return storable("".join(traceback.format_exception(error)), MAX_TRACEBACK_LENGTH)


def fold(message: str) -> str:
    """The first line of an error without its ids and numbers, so that one cause reads the same."""
    return _VARYING.sub("#", message.strip().partition("\n")[0][:300])


def suggest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence to append to an error about a name that does not exist, or nothing."""
    by_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=cutoff)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
