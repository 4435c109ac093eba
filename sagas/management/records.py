"""Reads records one at a time from a file that holds a JSON object, an array of objects, or JSON Lines."""

import io
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from sagas._conf import config
from sagas.errors import InvalidArgument
from sagas.serialization.parsing import DECODER

_CHUNK = 1 << 16
# Concatenated files may have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z. Both count as blank.
_BLANK = re.compile("[\\s\ufeff\x1a]*")
_UNDECODED = re.compile("[\udc80-\udcff]")


class _Reader:
    def __init__(self, text: IO[str]) -> None:
        self._text = text
        self._buffer = ""
        self._at = 0
        self.line = 1

    def _read_more(self) -> bool:
        try:
            more = self._text.read(max(_CHUNK, len(self._buffer) - self._at))
        except UnicodeError as error:
            raise self.error(f"the text from here on is damaged ({error}). Save the file as UTF-8") from None
        self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)

    def _skip_to(self, end: int) -> None:
        self.line += self._buffer.count("\n", self._at, end)
        self._at = end

    def error(self, problem: str, line: int | None = None) -> InvalidArgument:
        return InvalidArgument(f"Line {line or self.line}: {problem}.")

    def peek(self) -> str:
        """Returns the next character that is not blank, or '' at the end of the file."""
        while True:
            blank = _BLANK.match(self._buffer, self._at)
            self._skip_to(blank.end() if blank else self._at)
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        if found := self.peek() == character:
            self._skip_to(self._at + 1)
        return found

    def record(self) -> tuple[int, dict[str, Any]]:
        if (first := self.peek()) != "{":
            raise self.error(f"expected a JSON object, but found {repr(first) if first else 'the end of the file'}")
        line = self.line
        value, end = self._decode()
        self._refuse_undecoded(end)
        self._skip_to(end)
        return line, value

    def _refuse_undecoded(self, end: int) -> None:
        if undecoded := _UNDECODED.search(self._buffer, self._at, end):
            self._skip_to(undecoded.start())
            raise self.error(f"the byte 0x{ord(undecoded[0]) - 0xDC00:02X} is not UTF-8. Save the file as UTF-8")

    def _decode(self) -> tuple[dict[str, Any], int]:
        # Indentation and escapes make a record longer in a file than in storage.
        longest = 8 * config().MAX_CONTEXT_BYTES
        while True:
            try:
                return DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                self._refuse_undecoded(error.pos)  # In Shift JIS, half a character can be a backslash.
                lines_in = self._buffer.count("\n", self._at, error.pos)
                cut_short = "\n" not in self._buffer[error.pos :]
                if cut_short and len(self._buffer) - self._at > longest:
                    raise self.error("the record is far larger than MAX_CONTEXT_BYTES") from None
                if not (cut_short and self._read_more()):
                    where = f" on line {self.line + lines_in}" if lines_in else ""
                    raise self.error(f"the record is not valid JSON: {error.msg.removesuffix(' at')}{where}") from None
            except RecursionError:
                raise self.error("the record nests too deeply") from None
            except ValueError as error:
                raise self.error(str(error)) from None


def read_records(source: IO[bytes]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields each record with the number of the line that it begins on. The source must be seekable."""
    encoding = json.detect_encoding(source.read(4))
    source.seek(0)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    text = io.TextIOWrapper(source, encoding=encoding, errors=errors)
    try:
        reader = _Reader(text)
        while reader.peek():
            if not reader.take("["):
                yield reader.record()
            elif not reader.take("]"):
                yield reader.record()
                while not reader.take("]"):
                    if not reader.take(","):
                        raise reader.error("expected ',' or ']' after a record")
                    yield reader.record()
    finally:
        if not source.closed:
            text.detach()  # Closing the source is left to the caller.
