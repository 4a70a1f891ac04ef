"""A vehicle's definition, which is XTCE in one file or several, or an F Prime dictionary."""

import gzip
import re
import zlib
from typing import TYPE_CHECKING, TypeAlias

from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_XTCE_BYTES

# Loaded on first use: whoever only stores a definition needs neither Arrow nor an XML parser.
if TYPE_CHECKING:
    from downrange_formats.fprime.decoder import FprimeDecoder
    from downrange_formats.xtce import DecodeOptions, Decoder

AnyDecoder: TypeAlias = "Decoder | FprimeDecoder"

_GZIP, _MAGIC = 16 + zlib.MAX_WBITS, b"\x1f\x8b"
# In UTF-8, UTF-16 or UTF-32, with or without a byte order mark.
_JSON = re.compile(rb"[\s\x00\xef\xbb\xbf\xfe\xff]*[{\[]")


def is_dictionary(content: bytes) -> bool:
    return bool(_JSON.match(content))


def load_decoder(content: bytes, options: "DecodeOptions") -> AnyDecoder:
    from downrange_formats.fprime.decoder import FprimeDecoder
    from downrange_formats.xtce import Decoder

    content = plain(content)
    if not is_dictionary(content):
        return Decoder(content, options)
    if options.raw_counts or options.checksum or options.ignore_sequence_flags:
        raise FormatError(
            "--raw-counts, --checksum and --ignore-sequence-flags are for an XTCE, "
            "not an F Prime dictionary"
        )
    return FprimeDecoder(content, options)


def packed(content: bytes) -> bytes:
    return content if content.startswith(_MAGIC) else gzip.compress(content)


def plain(content: bytes) -> bytes:
    if not content.startswith(_MAGIC):
        return content
    try:
        # One byte past the limit is enough for the decoder to refuse it.
        return zlib.decompressobj(_GZIP).decompress(content, MAX_XTCE_BYTES + 1)
    except zlib.error as error:
        raise FormatError(f"the XTCE is not valid gzip: {error}") from None
