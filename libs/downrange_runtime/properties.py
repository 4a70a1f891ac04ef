"""Reading message properties that the AMQP library would drop the connection over.

The message would be redelivered first on the new connection, and so block its queue. A station that
puts microseconds in `timestamp`, which counts seconds, is enough to cause this.
"""

from datetime import datetime

from pamqp import decode
from pamqp.common import FieldTable

from downrange_formats.times import EPOCH
from downrange_runtime.topology import UNREADABLE


def tolerate_odd_properties() -> None:
    """Changes the library for the whole process, but only where it would have raised."""
    decode.METHODS["timestamp"] = decode.TABLE_MAPPING[b"T"] = _timestamp
    decode.METHODS["shortstr"] = _short_text
    decode.METHODS["table"] = _table


def _timestamp(data: bytes) -> tuple[int, datetime]:
    try:
        return decode.timestamp(data)
    except (ValueError, OverflowError, OSError):
        return 8, EPOCH


def _table(data: bytes) -> tuple[int, FieldTable]:
    try:
        return decode.field_table(data)
    except (ValueError, ArithmeticError, RecursionError):
        return 4 + int.from_bytes(data[:4]), {UNREADABLE: True}


def _short_text(data: bytes) -> tuple[int, str]:
    # One character for each bad byte, so that the text still fits when it is sent back.
    text = data[1 : 1 + data[0]].decode(errors="surrogateescape")
    return 1 + data[0], text.encode(errors="replace").decode()
