"""Reading message properties that the AMQP library would drop the connection over.

The message would come back first on the new connection, and so block its queue. A station that
puts microseconds in `timestamp`, which counts seconds, is enough.
"""

from datetime import datetime

from pamqp import decode

from downrange_formats.times import EPOCH


def tolerate_odd_properties() -> None:
    """Changes the library for the whole process, so it is for services and not for the client."""
    decode.METHODS["timestamp"] = decode.TABLE_MAPPING[b"T"] = _timestamp
    decode.METHODS["shortstr"] = _short_text


def _timestamp(data: bytes) -> tuple[int, datetime]:
    try:
        return decode.timestamp(data)
    except (ValueError, OverflowError, OSError):
        return 8, EPOCH


def _short_text(data: bytes) -> tuple[int, str]:
    # One character for each bad byte, so that the text still fits when it is sent back.
    return 1 + data[0], data[1 : 1 + data[0]].decode(errors="replace").replace("\ufffd", "?")
