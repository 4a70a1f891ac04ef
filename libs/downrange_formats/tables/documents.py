"""The rows of a JSON file, one at a time and with their lines, however the file holds them."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any, BinaryIO

import jiter

from downrange_formats.errors import FormatError, quote
from downrange_formats.text import MAX_LINE_BYTES, read_blocks, read_lines

# The line it begins on; its text; and its channel, if the document names that outside the row.
Row = tuple[int, bytes, str | None]

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
_BREAK = re.compile(r"\r\n|\r|\n")
# Numbers are left unconverted: only the extent of a value is wanted.
_EXTENT = json.JSONDecoder(parse_int=len, parse_float=len)


def read_objects(stream: BinaryIO, encoding: str | None) -> Iterator[Row]:
    scanner = _Scanner(read_blocks(stream, encoding))
    start = scanner.peek(256)
    if start.startswith("["):
        yield from scanner.array(None)
    elif re.match(r'\{\s*"channels"\s*:\s*\{', start):
        yield from scanner.channels()
    elif re.match(r"\{[ \t]*[\r\n]", start):
        while scanner.peek():
            yield *scanner.value(), None
    else:
        del scanner
        yield from _lines(stream, encoding)
        return
    if rest := scanner.peek(40):
        raise FormatError(f"{quote(rest)} follows the end of the document", line=scanner.line)


def parse(text: bytes, line: int) -> dict[str, Any]:
    try:
        row = jiter.from_json(text, catch_duplicate_keys=True, cache_mode="keys")
    except ValueError as error:
        cause, _, place = str(error).rpartition(" at line ")
        below, column = map(int, re.findall(r"\d+", place)) if cause else (1, None)
        raise FormatError(
            f"this is not valid JSON: {(cause or place)[:200]}",
            line=line + (below or 1) - 1,
            column=column,
        ) from None
    if not isinstance(row, dict):
        raise FormatError(f"{quote(row)} is not an object with a time and values", line=line)
    return row


def exact(text: bytes, key: str, value: float) -> str:
    """A row's number as it is written, where a double may have lost some of its digits."""
    if (short := repr(value)).encode() in text:
        return short
    written: Decimal = jiter.from_json(text, float_mode="decimal", cache_mode="keys")[key]
    return str(written)


def _lines(stream: BinaryIO, encoding: str | None) -> Iterator[Row]:
    for first, block in read_lines(stream, encoding):
        for line, text in enumerate(block.splitlines(), first):
            text = text.removeprefix(b"\xef\xbb\xbf").rstrip(b" \t,\x1a")
            if text and not text.lstrip().startswith((b"#", b"//", b"```")):
                yield line, text, None


class _Scanner:
    """Walks the outer brackets of a document that may be too large to parse whole."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._text, self._at = blocks, "", 0
        self._fault: FormatError | None = None
        self.line = 1

    def channels(self) -> Iterator[Row]:
        self._expect("{")
        self.value()
        self._expect(":")
        for _ in self._items("{", "}"):
            line, name = self.value()
            if not name.startswith(b'"'):
                raise FormatError("a channel's name in quotes is expected here", line=line)
            self._expect(":")
            yield from self.array(parse(b'{"name":%b}' % name, line)["name"])
        self._expect("}")

    def array(self, channel: str | None) -> Iterator[Row]:
        for _ in self._items("[", "]"):
            yield *self.value(), channel

    def peek(self, count: int = 1) -> str:
        """What comes next, after any white space."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._advance(space.end() if space else self._at)
            if len(self._text) - self._at >= count or not self._more():
                break
        if self._fault and self._at == len(self._text):
            raise self._fault
        return self._text[self._at : self._at + count]

    def value(self) -> tuple[int, bytes]:
        self.peek()
        while True:
            with suppress(ValueError, RecursionError):
                end = _EXTENT.raw_decode(self._text, self._at)[1]
                break
            if len(self._text) - self._at > MAX_LINE_BYTES or not self._more():
                raise self._fault or self._explain()
        found = self.line, self._text[self._at : end].encode()
        self._advance(end)
        return found

    def _explain(self) -> FormatError:
        try:
            _EXTENT.raw_decode(self._text, self._at)
        except json.JSONDecodeError as error:
            line = self.line + len(_BREAK.findall(self._text, self._at, error.pos))
            if error.pos - self._at < MAX_LINE_BYTES:
                return FormatError(f"this is not valid JSON: {error.msg.lower()}", line=line)
        except RecursionError:
            return FormatError("the value is nested too deeply", line=self.line)
        return FormatError(f"the row is longer than {MAX_LINE_BYTES:,} bytes", line=self.line)

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self._expect(",")
        self._expect(closing)

    def _expect(self, char: str) -> None:
        if self.peek() != char:
            found = quote(rest) if (rest := self.peek(20)) else "the end of the file"
            raise FormatError(f"{char!r} is expected here, not {found}", line=self.line)
        self._at += 1

    def _advance(self, to: int) -> None:
        self.line += len(_BREAK.findall(self._text, self._at, to))
        self._at = to

    def _more(self) -> bool:
        try:
            block = next(self._blocks, b"")
        except FormatError as fault:
            # Held back until the rows above it have been given.
            self._fault, block = fault, b""
        self._text, self._at = self._text[self._at :] + block.decode(), 0
        return bool(block)
