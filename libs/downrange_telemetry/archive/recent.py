"""The numbers that downsamples decoded last, because a plot asks again as it is moved or zoomed.

Nothing here can be old. Every read looks up the revisions and the manifests anew, and a key holds
the stamp that a manifest got at random when it was switched to its parts, which never change.
"""

from collections import OrderedDict
from typing import NamedTuple

from bson import ObjectId

from downrange_telemetry.archive.decoding import Numbers

MAX_BYTES = 32 * 2**20
_ENTRY_BYTES = 1_000


class Key(NamedTuple):
    stamp: ObjectId | None
    """None in a manifest that has none, and whose parts are therefore not kept."""
    generation: int
    part: int
    column: str


class Recent:
    """For the event loop's thread alone. What was used longest ago goes first."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._held: OrderedDict[Key, Numbers] = OrderedDict()
        self._room = max_bytes

    def get(self, key: Key) -> Numbers | None:
        if found := self._held.get(key):
            self._held.move_to_end(key)
        return found

    def put(self, key: Key, numbers: Numbers) -> None:
        if key.stamp is None or key in self._held:
            return
        self._held[key] = numbers
        self._room -= _size(numbers)
        while self._room < 0:
            self._room += _size(self._held.popitem(last=False)[1])


def _size(numbers: Numbers) -> int:
    return numbers.beg.nbytes + numbers.val.nbytes + _ENTRY_BYTES
