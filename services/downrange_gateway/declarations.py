"""Telling whether a message of telemetry holds samples of `_schema`, without decoding it.

Such a sample overrides a channel's description, and can make its stored samples merge. So it takes
more than the right to add data. Decoding a message can take a gigabyte, which only ingest may
spend. In doubt the answer is yes.
"""

import re

import pyarrow as pa

from downrange.messages import ARROW
from downrange_formats.limits import SCHEMA
from downrange_runtime.topology import JSON

_NAME = SCHEMA.encode()
# JSON may spell each letter of a key as an escape.
_LETTERS = b"".join(rb"(?:%c|\\u(?i:%04x))" % (each, each) for each in _NAME)
_AS_CHANNEL = re.compile(rb'"%s"\s*:\s*\[' % _LETTERS)


def declares_schema(body: bytes, content_type: str) -> bool:
    """Packets never do by themselves: their channels are those of the registered XTCE."""
    if content_type == JSON:
        return (_NAME in body or b"\\u00" in body) and bool(_AS_CHANNEL.search(body))
    # Arrow never compresses the names of columns.
    return content_type == ARROW and _NAME in body and _has_column(body)


def _has_column(body: bytes) -> bool:
    source = pa.BufferReader(body)
    try:
        while source.tell() < len(body):
            for message in pa.ipc.MessageReader.open_stream(source):
                if message.type == "schema" and SCHEMA in pa.ipc.read_schema(message).names:
                    return True
    except (pa.ArrowException, OSError, ValueError):
        return True
    return False
