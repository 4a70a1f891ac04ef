"""The directory of a vehicle's channels: what a reader or a writer must know before it looks.

Entries lie in a few pages, not in a document each, because a commit may change thousands.
A commit to the head changes no page: the head holds its channels' newer state.
"""

import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np
from bson import ObjectId
from pymongo import ReplaceOne

from downrange_formats.limits import INTERNAL, MAX_TIME_US
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.writes import Write
from downrange_telemetry import head
from downrange_telemetry.head import Head
from downrange_telemetry.layout import LEVELS, Ints, whole_range
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import BYTES, INT, OBJECT, TEXT

PAGES = 16
_HEAD_PAGE = -1
"""It has no channels, and exists while there is a head. Deleting from the head renews its stamp."""
_BYTES_PER_CHANNEL = 600
_STATE = "count", "first", "last", "end", "levels", "kinds", "latest"
LAST_IN_STATE = _STATE.index("last")
REMEMBERED_STEPS = 5
WIDE, NEGATIVE = 1 << 8, 1 << 9
"""Bits of `Channel.kinds` for an integer that a double cannot hold, and for one below zero."""


@dataclass
class Channel:
    name: str
    count: int = 0
    # Bounds on the samples' times, and on the means that are left of expired ones.
    first: int = MAX_TIME_US
    last: int = -MAX_TIME_US
    end: int = -MAX_TIME_US
    # A bit for each real level and each kind of value that the channel has held.
    levels: int = 0
    kinds: int = 0
    latest: int = -MAX_TIME_US
    """The newest sample of its last commit, which a clock that is reset takes back."""
    steps: list[int] = field(default_factory=list)
    """The latest times between samples, from which its usual period is learned."""
    merge: bool = False
    period: int | None = None
    described: int = 0
    """A checksum of what the samples last said about their schema."""
    eras: list[int] = field(default_factory=list)
    """The top-level buckets for which `_schema` describes it."""
    ahead: int = -MAX_TIME_US
    """No sample begins between `latest` and this time."""
    settled: int = 0
    """Its samples of the head's commits up to this one are in rows."""
    cold: bool = False
    """Some of its samples may lie in the archive alone."""
    expired: bool = False
    """It may have means whose samples retention has removed."""

    @property
    def state(self) -> list[int]:
        """All that appending samples changes, as a fixed count of numbers."""
        return _state(*attrgetter(*_STATE)(self), steps=self.steps)

    def state_after(self, begs: list[int], end: int, levels: int, steps: list[int]) -> list[int]:
        """Once it has these samples too, which are of kinds that it has had."""
        bounds = min(self.first, begs[0]), max(self.last, begs[-1]), max(self.end, end)
        levels |= self.levels
        return _state(self.count + len(begs), *bounds, levels, self.kinds, begs[-1], steps=steps)

    @property
    def has_data(self) -> bool:
        """One that has only been described has none."""
        return bool(self.count or self.expired)

    @property
    def may_be_large(self) -> bool:
        """Whether it has held values that have no fixed size."""
        return bool(self.kinds & (1 << TEXT | 1 << BYTES | 1 << OBJECT))

    def real_levels(self, lowest: int = 0) -> list[int]:
        return [level for level in LEVELS[lowest:] if self.levels >> level & 1]


def _state(*numbers: int, steps: list[int]) -> list[int]:
    return [*numbers, *steps, *[0] * (REMEMBERED_STEPS - len(steps))]


def _set_states(entries: Mapping[str, Channel], states: Iterable[tuple[str, list[int]]]) -> None:
    before, changes = None, Document()
    for name, state in states:
        # The channels of a packet mostly agree.
        if state != before:
            before, steps = state, list(filter(None, state[len(_STATE) :]))
            changes = dict(zip(_STATE, state, strict=False), steps=steps)
        vars(entries[name]).update(changes)


def bounds(
    channels: Collection[Channel], begin: int | None = None, end: int | None = None
) -> tuple[int, int]:
    """The part of a range in which these channels' samples may begin. It may be empty."""
    begin, end = whole_range(begin, end)
    begin = max(begin, min((each.first for each in channels), default=end))
    return begin, min(end, max((each.last + 1 for each in channels), default=begin))


def kinds_of(samples: Samples, starts: Ints | tuple[int] = (0,)) -> Ints:
    """`Channel.kinds` of each run of samples."""
    kinds = np.bitwise_or.reduceat(np.uint8(1) << samples.kind, starts).astype(np.int64)
    if not (kinds & 1 << INT).any():
        return kinds
    integers = samples.bits * (samples.kind == INT)
    low, high = np.minimum.reduceat(integers, starts), np.maximum.reduceat(integers, starts)
    return np.asarray(kinds | ((low < -(2**53)) | (high > 2**53)) * WIDE | (low < 0) * NEGATIVE)


class Directory:
    """Its entries count the head's samples too. Those are in `unsettled`, and not in the rows."""

    def __init__(self, database: Database, vehicle: int, session: Session | None = None) -> None:
        self._database, self._pages, self._vehicle = database, database["channels"], vehicle
        self.session = session
        self._loaded: dict[int, list[Channel]] = {}
        self._changed: set[int] = set()
        self._added = 0
        self.entries: dict[str, Channel] = {}
        self.head = Head()
        self.stamps: set[ObjectId | None] = set()
        """Of what was loaded. A commit that changes a channel brings a new, random one."""

    @property
    def size(self) -> int:
        """About how many bytes of memory it takes."""
        return _BYTES_PER_CHANNEL * len(self.entries) + self.head.size

    def has_loaded(self, names: Iterable[str] | None) -> bool:
        return not self._missing(names)

    async def load(self, names: Iterable[str] | None = None) -> None:
        """Read the entries of these channels, or of all."""
        if (pages := self._missing(names)) and not await self._read(pages, self.session):
            # Settling moves state from the head to the pages, so both must be of one instant.
            async with self._database.snapshot() as session:
                await self._read(pages, session)

    def _missing(self, names: Iterable[str] | None) -> set[int]:
        if len(self._loaded) == PAGES:
            return set()
        unknown = None if names is None else set(names) - self.entries.keys()
        return set(range(PAGES) if unknown is None else map(page_of, unknown)) - self._loaded.keys()

    async def _read(self, numbers: set[int], session: Session | None) -> bool:
        """False if there is a head, and no session to read it in."""
        query = {"veh": self._vehicle, "page": {"$in": [_HEAD_PAGE, *sorted(numbers)]}}
        found = await self._pages.find(query, session=session).to_list(None)
        pages, self.head = {each["page"]: each for each in found}, Head()
        if marker := pages.pop(_HEAD_PAGE, None):
            if session is None:
                return False
            self.head = await head.read(self._database, self._vehicle, marker["stamp"], session)
            self.stamps.add(self.head.last_id)
        self._loaded |= {number: [] for number in numbers}
        revisions: dict[str, int] = {}
        for number, page in pages.items():
            own = {each["name"]: Channel(**each) for each in page["channels"]}
            revisions |= dict.fromkeys(own if marker else (), page.get("revision", 0))
            self._loaded[number] = list(own.values())
            self.entries |= own
            self.stamps.add(page.get("stamp"))
        _set_states(self.entries, self.head.states(revisions))
        return True

    def __getitem__(self, name: str) -> Channel:
        """A blank entry for a channel that is not known. `keep` makes it the channel's own."""
        return self.entries.get(name) or Channel(name)

    def unsettled(self, names: Iterable[str]) -> Samples:
        """The sorted samples of these channels that are in the head alone."""
        return self.head.after({name: self[name].settled for name in names})

    def keep(self, name: str) -> Channel:
        """The entry, for a change that `save` is to write."""
        self._changed.add(page := page_of(name))
        if name not in self.entries:
            self.entries[name] = Channel(name)
            self._loaded[page].append(self.entries[name])
            self._added += name not in INTERNAL
        return self.entries[name]

    def drop(self, name: str) -> None:
        """Forget a channel that has nothing in the rows, nor in the head's documents."""
        self._changed.add(page := page_of(name))
        self._loaded[page].remove(self.entries.pop(name))
        self._added -= name not in INTERNAL

    def append(
        self, samples: Samples, states: Mapping[str, list[int]], revision: int, now_us: int
    ) -> list[Write]:
        """Add sorted samples to the head, after which their channels have these states."""
        _set_states(self.entries, states.items())
        samples = samples.compacted()
        document = {"veh": self._vehicle, "seq": revision, "at": now_us}
        document |= head.encode(samples, states)
        writes = [] if self.head.commits else [self._head_marker(ObjectId())]
        self.head = self.head.extended([document], [samples])
        return [*writes, Write("head", document)]

    async def drop_head(self, until: int) -> None:
        """Delete the commits up to that one, which must be settled."""
        key: Document = {"veh": self._vehicle}
        await self._database["head"].delete_many(
            key | {"seq": {"$lte": until}}, session=self.session
        )
        if self.head.last > until:
            assert self.session
            await self._database.write([self._head_marker(stamp := ObjectId())], self.session)
            self.head = await head.read(self._database, self._vehicle, stamp, self.session)
        else:
            await self._pages.delete_one(key | {"page": _HEAD_PAGE}, session=self.session)
            self.head = Head()

    def _head_marker(self, stamp: ObjectId) -> Write:
        key = {"veh": self._vehicle, "page": _HEAD_PAGE}
        return Write("channels", {"$set": {"stamp": stamp}}, key, upsert=True)

    async def save(self, revision: int) -> None:
        writes, version = [], {"stamp": ObjectId(), "revision": revision}
        for page in self._changed:
            key, channels = {"veh": self._vehicle, "page": page}, self._loaded[page]
            document = key | version | {"channels": list(map(vars, channels))}
            writes.append(ReplaceOne(key, document, upsert=True))
        if writes:
            await self._pages.bulk_write(writes, session=self.session)
        if self._added:
            await self._database["vehicles"].update_one(
                {"veh": self._vehicle}, {"$inc": {"channels": self._added}}, session=self.session
            )
        self._changed, self._added = set(), 0


def page_of(name: str) -> int:
    return zlib.crc32(name.encode()) % PAGES
