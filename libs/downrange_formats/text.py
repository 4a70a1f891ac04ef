"""The one place where users' bytes become text.

A byte-order mark decides the encoding; else the one that the user names; else the pattern of NULs
that UTF-16 and UTF-32 leave. Failing all three, each line is UTF-8, or Windows-1252 if it reads as
Western text. Any other code page is refused, because they cannot be told apart.
"""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import BinaryIO

from downrange_formats.errors import FormatError, quote

BLOCK_BYTES = 4 * 2**20
MAX_LINE_BYTES = 8 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}

# Other scripts, read as Windows-1252, give long runs of accented letters mixed with symbols.
_ACCENTED = "[À-ÖØ-öø-ÿŠšŒœŽžŸ]{1,2}"
_QUOTES = "\u2018\u2019\u201c\u201d\u201e«»"
_WESTERN = re.compile(
    f"(?<![^\0-\x7f])\xa0?(?:(?<=[A-Za-z]){_ACCENTED}[{_QUOTES}…]?"
    f"|[{_QUOTES}¿¡]?{_ACCENTED}(?=[A-Za-z])"
    f"|[àèéåøØÀ°µ²³±€£¥§©®÷·…¼½¾ºª¿¡‰™•\xb4\xd7\u2013\u2014{_QUOTES}])?\xa0?(?![^\0-\x7f])"
)
_NOT_ASCII = re.compile("[^\0-\x7f]+")


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """The text of a small file, without its byte-order mark and with its line ends as they are."""
    return b"".join(read_blocks(io.BytesIO(data), encoding)).decode()


def detect_encoding(head: bytes) -> tuple[str | None, int]:
    """The encoding that a file's first bytes show, if any, and the length of its mark."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name, len(mark)
    for name, width in _WIDE.items():
        text = head[: min(len(head), 512) // width * width].decode(name, "replace")
        plain = sum(" " <= char <= "~" or char in "\t\r\n" for char in text)
        if 2 * plain > len(text):
            return name, 0
    return None, 0


def count_lines(data: bytes) -> int:
    """How many line ends there are: LF, CRLF and CR each count once."""
    feeds = data.count(b"\n")
    return feeds + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else feeds


def read_blocks(stream: BinaryIO, encoding: str | None = None) -> Iterator[bytes]:
    """The stream from its start, as blocks of valid UTF-8.

    A block ends at a line end, unless it is the last or its line is over MAX_LINE_BYTES. Every line
    above one that cannot be decoded is given before the error.
    """
    stream.seek(0)
    shown, mark = detect_encoding(stream.read(512))
    stream.seek(mark)
    named = _codec(encoding) if encoding else None
    # Plain `utf-16` leaves the byte order open.
    if mark or named is None or (shown or "").startswith(f"{named}-"):
        named = shown
    line = 1
    for block in _cut(_transcode(stream, named) if named else _chunks(stream)):
        if _is_utf8(block):
            yield block
        else:
            good: list[bytes] = []
            for number, raw in enumerate(block.splitlines(keepends=True), line):
                mended = raw if _is_utf8(raw) else None if named else _from_windows(raw)
                if mended is None:
                    if good:
                        yield b"".join(good)
                    raise FormatError(_undecodable(raw, named), line=number)
                good.append(mended)
            yield b"".join(good)
        line += count_lines(block)


def read_lines(stream: BinaryIO, encoding: str | None = None) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines in UTF-8, each with the number of its first line."""
    line = 1
    for block in read_blocks(stream, encoding):
        if len(block) > MAX_LINE_BYTES and not count_lines(block[: MAX_LINE_BYTES + 1]):
            raise FormatError(f"the line is longer than {MAX_LINE_BYTES:,} bytes", line=line)
        yield line, block if block.endswith((b"\n", b"\r")) else block + b"\n"
        line += count_lines(block)


def _codec(encoding: str) -> str:
    try:
        # Unlike a look-up, this also refuses codecs that are not for text, such as `zip`.
        b"test".decode(encoding, "replace")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise FormatError(
            f"--encoding {quote(encoding)} is not known: try utf-8, utf-16, cp1252 or cp1251"
        ) from None


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: stream.read(BLOCK_BYTES), b"")


# Bad input becomes a lone surrogate, which is not valid UTF-8, and so is found with its line.
codecs.register_error("downrange.mark", lambda error: ("\udcff", getattr(error, "end", 0)))


def _transcode(stream: BinaryIO, encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(_chunks(stream), encoding, "downrange.mark"):
            yield text.encode(errors="surrogatepass")
    except UnicodeError:
        raise FormatError(f"the file is not {encoding} text: check --encoding") from None


def _cut(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk, following in pairwise(chain(chunks, [None])):
        data = rest + (chunk or b"")
        if following is None:
            # A last line without its line end stays with the lines above it.
            yield from filter(None, [data])
            return
        # A CR at the very end may be half of a CRLF.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if not end and len(data) > MAX_LINE_BYTES + 4:
            end = len(data) - 1
            while end > len(data) - 4 and data[end] & 0xC0 == 0x80:  # Inside a character.
                end -= 1
        if end:
            yield data[:end]
        rest = data[end:]


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _from_windows(line: bytes) -> bytes | None:
    text = line.decode("cp1252", "replace")
    runs = _NOT_ASCII.finditer(text)
    return text.encode() if all(_WESTERN.match(text, run.start()) for run in runs) else None


def _undecodable(line: bytes, encoding: str | None) -> str:
    text = line.decode(errors="replace")
    start = max(text.find("\ufffd") - 20, 0)
    shown = quote(text[start : start + 50].strip())
    if encoding:
        return f"{shown} is not valid {encoding}: mend the line, or name another --encoding"
    return (
        f"{shown} is not UTF-8, and its code page cannot be told: save the file as UTF-8, "
        "or name it with --encoding (cp1252, cp1251, gbk, cp932 …)"
    )
