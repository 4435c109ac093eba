"""Makes arbitrary text safe to store, print and compare."""

import difflib
import re
import traceback
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from uuid import UUID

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

_STATUS_LINES = "|".join(f"{status.value}\\W{{1,3}}{re.escape(status.phrase)}" for status in HTTPStatus)
#: Each alternative has one group, which captures a status or an error code. Only the words around a code tell it from
#: an id.
_CODE = re.compile(
    rf"""
    (?:
      # HTTP 402, HTTP/1.1 503, HTTPError: 402, Http404, <Response [402]>, returned 503
        (?: http(?:/[\d.]{{1,3}}|\w{{0,12}}(?:error|exception))? | response | (?:response|api)(?:error|exception)
          | \b(?:returned|responded|replied|answered|failed)(?:\ with)?(?:\ an?)?
        ) [\ :=(\['"]{{0,4}} ([1-5]\d\d)
      # 402 Client Error, 503 Service Unavailable
      | \b(?=[1-5]\d\d\ (?:client\ |server\ )?(?:error|response|status)\b | (?-i:{_STATUS_LINES})) (\d+)
      # status=402, "code": "E1042", [Errno 111], SQLSTATE[23505], exit status 2
      | (?: status | errno | sqlstate | (?-i:Code) | (?<![a-z])code | (?:status|error|exit|return)code )
        [\ :=#(\['"]{{1,5}} (-?[a-z]{{0,5}}[-_]?\d[a-z\d]{{0,5}})
      # Error 111, WinError 10061, An error occurred (404). A number after "KeyError:" is a value.
      | (?: error\ \#? | (?:error|exception|occurred):?\ ?[(\[] ) (-?[a-z]{{0,3}}\d{{1,5}})
      # ORA-00942, E11000, StatusCode.UNAVAILABLE
      | \b(?-i:(ORA-\d{{5}} | E\d{{3,5}} | ERR[-_]?\d{{1,5}} | StatusCode\.[A-Z_]+))
    ) (?! \w | [-.,:/]\w | \ ?(?:ms|s|seconds|bytes|rows|items)\b )
    """,
    re.IGNORECASE | re.VERBOSE,
)
#: These codes are a customer's data, and say nothing of the cause.
_OTHER_CODE = re.compile(
    r"(?:zip|post|postal|area|sort|promo|coupon|discount|voucher|product|item|booking|tracking|verification)[ _-]?code",
    re.IGNORECASE,
)
_FOLDED_LENGTH = 300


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
    """Returns the text as one line with its control characters escaped, for terminals and mail headers."""
    if text.isprintable():
        return text
    return "".join(_escape(c) if unicodedata.category(c) in {"Cc", "Cf", "Cs", "Zl", "Zp"} else c for c in text)


def printable_lines(text: str) -> str:
    """Escapes text for a mail's body. Line breaks, tabs and the joiners that some scripts need are kept."""
    return re.sub("[^\n\t\u200c\u200d]+", lambda match: printable(match[0]), text.replace("\r\n", "\n"))


def describe_exception(error: BaseException) -> str:
    """Returns the last line of the traceback, without the module before the class's name."""
    text = "".join(traceback.format_exception_only(error)).strip()
    return storable(text.removeprefix(f"{type(error).__module__}."))


def format_traceback(error: BaseException) -> str:
    return storable("".join(traceback.format_exception(error)), MAX_TRACEBACK_LENGTH)


def error_signature(message: str) -> str:
    """Reduces an error message to a text that is the same for all errors with one cause.

    The text is the first line without its ids, amounts and times. Status and error codes are appended, from whichever
    line they are on.
    """
    message = message.strip()
    line = _VARYING.sub("#", message.partition("\n")[0][:_FOLDED_LENGTH])
    found = _CODE.finditer(_OTHER_CODE.sub("", message[:MAX_ERROR_LENGTH]))
    return " ".join([line, *dict.fromkeys(match[match.lastindex or 0] for match in found)])


def suggest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """Returns a "Did you mean" sentence for an error about an unknown name, or '' if no choice is similar."""
    by_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=cutoff)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""


def key_variants(text: str) -> list[str]:
    """Returns the keys that pasted text may mean: as it is, trimmed, and as a normalized UUID."""
    trimmed = text.strip().strip("\u200b\ufeff").strip()
    variants = [text, trimmed]
    with suppress(ValueError):
        variants.append(str(UUID(trimmed)))
    return [variant for variant in dict.fromkeys(variants) if variant and is_storable(variant)]
