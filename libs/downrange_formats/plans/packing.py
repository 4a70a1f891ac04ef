"""Plan files are sent and stored gzipped. A user's own file may be gzipped too."""

import gzip
import io
import zlib

from downrange_formats.errors import FormatError

MAX_PLAN_BYTES = 2**30

_GZIP = b"\x1f\x8b"


def check_size(size: int) -> None:
    if size > MAX_PLAN_BYTES:
        raise FormatError("the plan file is larger than 1 GiB, which is the limit")


def packed(data: bytes) -> bytes:
    return data if data.startswith(_GZIP) else gzip.compress(data, 3, mtime=0)


def unpacked(data: bytes) -> bytes:
    check_size(len(data))
    if not data.startswith(_GZIP):
        return data
    try:
        # Measure first, keeping nothing, to refuse a small file that unpacks to a huge one.
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(2**22):
                check_size(file.tell())
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"the gzip file is damaged: {error}") from None
