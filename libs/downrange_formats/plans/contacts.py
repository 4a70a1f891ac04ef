"""Contacts from a CSV, as station networks and pass predictors write them.

A stored plan is one file, so its contacts travel at its end, after a line `MARK`.
"""

import re
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from downrange_buckets import plan as p
from downrange_buckets.exact import Number
from downrange_formats.errors import FormatError, quote
from downrange_formats.plans.packing import check_size, unpacked
from downrange_formats.plans.units import parse_rate
from downrange_formats.small_tables import Row, read_rows
from downrange_formats.text import decode_text
from downrange_formats.times import parse_time

MARK = "\n--- # contacts\n"
NAME = "contact"

_WHEN = "(?:time|date|datetime)?(?:utcg?)?"
_COLUMNS = {
    "start": f"(?:pass|contact)?(?:start|begin|aos|rise){_WHEN}",
    "end": f"(?:pass|contact)?(?:end|stop|los|set){_WHEN}",
    "station": "(?:ground)?(?:station|site|antenna|facility|gs)(?:name|id)?",
    "rate": "(?:data|bit|link|downlink)?rate([kmg]?bps)?",
}
_UNITS = {"mbps": "Mbps", "gbps": "Gbps"}
# Beside ISO 8601: STK, GMAT and Gpredict. Those that could be read in two ways are refused.
_DATES = "%d %b %Y %H:%M:%S", "%Y/%m/%d %H:%M:%S", "%Y/%m/%d %H:%M", "%Y-%jT%H:%M:%S"
_NAMED = re.compile(rb"""^contacts:[ \t]*["']?([^"'#\r\n]+)""", re.MULTILINE)


class Contact(NamedTuple):
    start: int
    end: int
    station: str
    rate: Number | None


def read_contacts(text: str) -> list[Contact]:
    """In the order of their starts."""
    try:
        found = map(_contact, read_rows(text, _COLUMNS, ("start", "end"), p.MAX_ACTIVITIES))
        return sorted(found, key=lambda each: (each.start, -each.end))
    except FormatError as error:
        raise FormatError(f"the contacts: {error}") from None


def _contact(row: Row) -> Contact:
    for column in "start", "end":
        zone = row.units[column]
        if zone.upper() not in ("", "UTC", "UTCG", "GMT", "Z", "ISO", "ISO 8601"):
            raise FormatError(
                f"the {column} is in {quote(zone)}: give UTC, or times with an offset"
            )
    start, end = row.require("start", _time), row.require("end", _time)
    if end <= start:
        raise FormatError("it does not end after its start", line=row.line)

    def rate(text: str) -> Number:
        return parse_rate(re.sub("[mg]bps$", lambda unit: _UNITS[unit[0]], text))

    station = row.cells.get("station", "")[:200]
    return Contact(start, end, station, row.get("rate", row.with_unit("rate", rate)))


def _time(text: str) -> int:
    text = text.removesuffix("UTC").strip()
    whole, _, fraction = text.removesuffix("Z").partition(".")
    if not re.match(r"[0-9]{4}-[0-9]{2}-", text):
        for form in _DATES:
            with suppress(ValueError):
                moment = datetime.strptime(f"{whole}Z", f"{form}%z")
                return round(moment.timestamp()) * 10**6 + round(float(f"0.{fraction}") * 1e6)
        raise FormatError(f"{quote(text)} is not a time such as 2031-03-01T08:00:00Z")
    return parse_time(text)


def as_playbacks(contacts: list[Contact], start: int) -> list[p.Activity]:
    """Without ids. There is one link, so a contact that overlaps another begins when that ends."""
    playbacks, free = [], start
    for each in contacts:
        beg = max(each.start, free) if each.end > free else each.start
        playback = p.Activity(0, p.PLAYBACK, Fraction(beg - start, 10**6), name=NAME)
        playback.duration = Fraction(each.end - beg, 10**6)
        playback.rate, playback.station = each.rate, each.station
        if start < each.end <= free:
            playback.enabled, playback.left_out = False, "it lies within an earlier contact"
        playbacks.append(playback)
        free = max(free, each.end)
    return playbacks


def with_contacts(plan: bytes, contacts: bytes | Path | None, folder: Path | None = None) -> bytes:
    """The plan with these contacts, or else with the file that it names, if it has a `folder`."""
    if contacts is None and folder and (named := _NAMED.search(text := _head(plan))):
        is_attached = MARK.encode() in text
        contacts = None if is_attached else folder / named[1].decode().strip()
    if contacts is None:
        return plan
    if isinstance(contacts, Path):
        check_size(contacts.stat().st_size)
        contacts = contacts.read_bytes()
    read_contacts(table := decode_text(contacts))
    own = decode_text(unpacked(plan)).replace("\r\n", "\n").partition(MARK)[0]
    return (own + MARK + table).encode()


def _head(plan: bytes) -> bytes:
    """As UTF-8. A large file is an export, which names no contacts, and is not worth decoding."""
    with suppress(FormatError):
        if len(plan) < 2**24:
            return decode_text(unpacked(plan)).replace("\r\n", "\n").encode()
    return b""
