"""What reads have looked up and decoded lately, because a plot asks again as it is moved or zoomed.

Nothing here can be old, because each key holds a random stamp that the reader has just been given:
the directory's, which every change to a channel renews, or that of a manifest, whose parts never
change.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")
_ENTRY_BYTES = 1_000


class Recent(Generic[T]):
    """For the event loop's thread alone. What was used longest ago goes first."""

    def __init__(self, max_bytes: int) -> None:
        self._held: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self._room = max_bytes

    def get(self, key: Hashable) -> T | None:
        if key not in self._held:
            return None
        self._held.move_to_end(key)
        return self._held[key][0]

    def put(self, key: Hashable, value: T, size: int) -> None:
        self.drop(key)
        self._held[key] = value, size + _ENTRY_BYTES
        self._room -= size + _ENTRY_BYTES
        while self._room < 0:
            self.drop(next(iter(self._held)))

    def drop(self, key: Hashable) -> None:
        self._room += self._held.pop(key, (None, 0))[1]
