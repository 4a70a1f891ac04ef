"""What a display has yet to be told, in bounded memory however long it waits.

A display wants the present, and not a backlog. So new samples push out old ones, and events of one
type become a single notice that there is something to fetch.
"""

from collections import deque
from typing import Any

import orjson

from downrange.server_events import server_event

MOST_CHANGES = 1_000
TEXT_CHARS = 500


class Digest:
    def __init__(self, last: int) -> None:
        """It keeps the `last` so many samples of each channel."""
        self._last = last
        self._samples: dict[str, deque[dict[str, Any]]] = {}
        self._changes: dict[tuple[str | None, int | None], tuple[int, int] | None] = {}

    def add_samples(self, channels: dict[str, Any]) -> None:
        for name, samples in channels.items():
            newest = samples[-self._last :] if isinstance(samples, list) else []
            if whole := [_abridged(each) for each in newest if _span(each) and "val" in each]:
                self._samples.setdefault(name, deque(maxlen=self._last)).extend(whole)

    def add_event(self, kind: str, data: Any) -> None:
        vehicle = data.get("vehicle") if isinstance(data, dict) else None
        key: tuple[str | None, int | None] = kind, vehicle if type(vehicle) is int else None
        if key not in self._changes and len(self._changes) >= MOST_CHANGES:
            # This stands for any type and any vehicle.
            key = None, None
        span = _span(data) if key[0] else None
        before = self._changes.get(key, span)
        self._changes[key] = span and before and (min(span[0], before[0]), max(span[1], before[1]))

    def take(self) -> bytes:
        """All that has gathered, as server-sent events."""
        samples, changes = self._samples, self._changes
        self._samples, self._changes = {}, {}
        channels = {name: list(each) for name, each in samples.items()}
        listed = [
            {"type": kind, "vehicle": vehicle} | ({"beg": span[0], "end": span[1]} if span else {})
            for (kind, vehicle), span in changes.items()
        ]
        return (server_event("samples", {"channels": channels}) if channels else b"") + (
            server_event("changes", {"changes": listed}) if listed else b""
        )


def _span(data: Any) -> tuple[int, int] | None:
    """Anyone on the broker may have written it."""
    is_timed = isinstance(data, dict) and type(data.get("beg")) is type(data.get("end")) is int
    return (data["beg"], data["end"]) if is_timed else None


def _abridged(sample: dict[str, Any]) -> dict[str, Any]:
    val = sample["val"]
    if isinstance(val, str | list | dict):
        text = val if isinstance(val, str) else orjson.dumps(val).decode()
        val = val if len(text) <= TEXT_CHARS else text[:TEXT_CHARS] + "…"
    kind = {"type": sample["type"]} if sample.get("type") in ("float", "bytes") else {}
    return {"beg": sample["beg"], "end": sample["end"], "val": val} | kind
