"""The latest events, in bounded memory."""

import heapq
from collections import deque
from collections.abc import Callable
from itertools import count, islice
from operator import itemgetter
from typing import Any

import orjson

KEPT_OF_A_TYPE = 200
KEPT_TYPES = 100
ROUTINE = frozenset({"telemetry.stored", "archive.rebuilt", "artifact.recorded"})
"""These come with every commit."""
_EVERY_COMMIT, _ID = "telemetry.stored", itemgetter("id")
_TEXT, _ITEMS, _DEPTH, _DATA_BYTES = 500, 20, 4, 4_096


class Feed:
    """Each type has its own places, so that a flood of one does not push out a rare other."""

    def __init__(self) -> None:
        self._types: dict[str, deque[dict[str, Any]]] = {}
        self._numbers = count(1)

    def add(self, body: bytes, now_us: int) -> None:
        """Anyone may publish on the exchange. What is no event is passed over."""
        try:
            event = orjson.loads(body)
        except orjson.JSONDecodeError:
            return
        if not isinstance(event, dict) or not isinstance(event.get("type"), str):
            return
        entry = {key: _abridged(event.get(key), 0) for key in ("id", "source", "type", "time")}
        kept = self._types.pop(entry["type"], None) or deque(maxlen=KEPT_OF_A_TYPE)
        self._types[entry["type"]] = kept
        if len(self._types) > KEPT_TYPES:
            del self._types[next(iter(self._types))]
        # A commit's event never comes twice, and looking for it would be most of the work.
        if entry["id"] and entry["type"] != _EVERY_COMMIT and entry["id"] in map(_ID, kept):
            return
        versions = (_abridged(event.get("data"), depth) for depth in range(_DEPTH, -1, -1))
        data = next(each for each in versions if len(orjson.dumps(each)) <= _DATA_BYTES)
        # Abridging may drop the vehicle from the data.
        vehicle = event["data"].get("vehicle") if isinstance(event.get("data"), dict) else None
        entry["vehicle"] = vehicle if type(vehicle) is int else None
        kept.append(entry | {"number": next(self._numbers), "received": now_us, "data": data})

    def newest(
        self,
        limit: int,
        prefix: str = "",
        routine: bool = True,
        sees: Callable[[int | None], bool] = lambda _: True,
    ) -> list[dict[str, Any]]:
        chosen = (
            reversed(kept)
            for kind, kept in self._types.items()
            if kind.startswith(prefix) and (routine or kind not in ROUTINE)
        )
        merged = heapq.merge(*chosen, key=lambda each: -each["number"])
        return list(islice((each for each in merged if sees(each["vehicle"])), limit))


def _abridged(value: Any, depth: int) -> Any:
    if isinstance(value, str):
        return value if len(value) <= _TEXT else value[:_TEXT] + "…"
    if isinstance(value, dict | list) and not depth:
        return "…"
    if isinstance(value, dict):
        first = islice(value.items(), _ITEMS)
        return {key[:_TEXT]: _abridged(each, depth - 1) for key, each in first}
    if isinstance(value, list):
        return [_abridged(e, depth - 1) for e in value[:_ITEMS]] + ["…"] * (len(value) > _ITEMS)
    return value
