"""The rules of the audit log: which requests make an entry, and which share one. No I/O.

Entries lie on shelves that are bounded each by itself, so that a flood of one kind cannot push out
another: a shelf for each role that changes things, one for refusals, and one for unknown tokens.
"""

import json
import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from downrange.tokens import Outcome
from downrange_gateway.people.tokens import without_tokens
from downrange_runtime.database import Document

REFUSED, UNKNOWN = "refused", "unknown"
SHELVES = "admin", "operate", "publish", REFUSED, UNKNOWN
WINDOW_US = 60 * 10**6
# Of one name in one window. Further refusals are only counted.
MOST_REFUSALS = 20
MOST_WAITING = 10_000
OTHERS = "(other requests)"
_TEXT, _ITEMS, _DETAILS = 300, 20, 2_000


@dataclass(frozen=True, slots=True)
class Deed:
    """One request, as it ended."""

    shelf: str
    name: str | None
    address: str | None
    action: str
    outcome: Outcome
    status: int
    code: str | None = None
    vehicle: int | None = None
    trace: str | None = None
    details: Mapping[str, object] = field(default_factory=dict)


def id_at(time_us: int) -> str:
    """Ids sort by time, and this is below all ids of that time."""
    return f"{max(time_us, 0):018d}"


def _text(text: str) -> str:
    # Secrets go first, since a part of one would no longer be recognised.
    text = without_tokens(text).encode(errors="backslashreplace").decode()
    return text if len(text) <= _TEXT else text[:_TEXT] + "…"


def _brief(value: Any, depth: int) -> Any:
    if isinstance(value, bytes):
        return f"{len(value):,} bytes"
    if isinstance(value, Mapping) and depth:
        return {_text(key): _brief(each, depth - 1) for key, each in islice(value.items(), _ITEMS)}
    if isinstance(value, Mapping | list | tuple):
        is_short = depth and len(value) <= _ITEMS and not any(isinstance(e, dict) for e in value)
        return [_brief(each, depth - 1) for each in value] if is_short else f"{len(value):,} items"
    return value if isinstance(value, int | float | None) else _text(str(value))


def _details(details: Mapping[str, object]) -> str:
    """As JSON text, which can be searched, and in which no key means anything to MongoDB."""
    versions = (json.dumps(_brief(details, depth), ensure_ascii=False) for depth in (3, 1))
    return next((each for each in versions if len(each) <= _DETAILS), '{"abridged": true}')


class Journal:
    """The entries that have yet to be written."""

    def __init__(self) -> None:
        self._waiting: dict[str, dict[str, Document]] = {shelf: {} for shelf in SHELVES}
        self._open: dict[object, Document] = {}
        self._refusals = Counter[str | None]()
        self._window = 0

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def add(self, deed: Deed, now_us: int) -> bool:
        """False if it is lost, because too many wait on its shelf."""
        waiting = self._waiting[deed.shelf]
        if len(waiting) >= MOST_WAITING:
            return False
        if now_us // WINDOW_US != self._window or len(self._open) >= MOST_WAITING:
            self._window, self._open, self._refusals = now_us // WINDOW_US, {}, Counter()
        entry = self._entry_for(deed, now_us)
        entry["count"] += 1
        entry["last"] = now_us
        waiting[entry["_id"]] = entry
        return True

    def waiting(self) -> list[Document]:
        return [dict(each) for shelf in self._waiting.values() for each in shelf.values()]

    def mark_written(self, entries: list[Document]) -> None:
        """One that has counted another request meanwhile goes on waiting."""
        for each in entries:
            shelf = self._waiting[each["shelf"]]
            if shelf.get(each["_id"]) == each:
                del shelf[each["_id"]]

    def _entry_for(self, deed: Deed, now_us: int) -> Document:
        facts: Document = {
            "shelf": deed.shelf,
            "name": deed.name,
            "address": deed.address and _text(deed.address),
            "action": _text(deed.action),
            "vehicle": deed.vehicle,
            "details": _details(deed.details),
            "outcome": deed.outcome,
            "status": deed.status,
            "code": deed.code,
        }
        if deed.outcome == "refused" and tuple(facts.values()) not in self._open:
            self._refusals[deed.name] += 1
            if self._refusals[deed.name] > MOST_REFUSALS:
                facts |= {"address": None, "action": OTHERS, "vehicle": None, "details": "{}"}
        if entry := self._open.get(key := tuple(facts.values())):
            return entry
        entry = facts | {"time": now_us, "count": 0, "trace": deed.trace and _text(deed.trace)}
        entry["_id"] = f"{id_at(now_us)}-{secrets.token_hex(4)}"
        # The order of an operator's changes matters, so each keeps an entry of its own.
        if deed.shelf not in ("admin", "operate"):
            self._open[key] = entry
        return entry
