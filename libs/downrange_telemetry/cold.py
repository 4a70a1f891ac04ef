"""Cold samples: those whose rows have been retired, so that they lie in the archive alone.

A document of the collection `cold` is a stretch: it says that a channel's short samples from
`first` to `last` are those of one part of the archive. Like the head, they are in neither the real
rows nor the synthetic rows below a minute, and every reader adds them. Samples that came later lie
in rows beside them. Long samples, and means of a minute and longer, always stay in rows.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from downrange_formats.errors import quote
from downrange_formats.times import format_time
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import DownrangeError
from downrange_runtime.tasks import compute
from downrange_telemetry import layout
from downrange_telemetry.archive import manifest
from downrange_telemetry.archive.decoding import Found, segment_of
from downrange_telemetry.archive.segments import CorruptError
from downrange_telemetry.layout import SHORT_US, Ints
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples

WEIGHT_AT_ONCE = 300_000


class DamagedError(DownrangeError):
    code = "archive_damaged"

    def __init__(self, stretch: Document) -> None:
        super().__init__(
            f"The archive's copy of {quote(stretch['chn'])} of vehicle {stretch['veh']} from "
            f"{format_time(stretch['first'])} to {format_time(stretch['last'])} is damaged, and "
            "its rows have been retired. Restore a backup, or delete the channel from "
            f"{stretch['first']} to {stretch['last'] + 1} and import it again."
        )


def archive_of(store: Database) -> Database:
    """On the same connections, so that one snapshot or transaction spans both."""
    return store.sibling(store.name.removesuffix(layout.DATABASE) + manifest.DATABASE)


@dataclass(frozen=True, slots=True)
class Cold:
    database: Database
    vehicle: int
    session: Session | None

    async def stretches(
        self, names: Collection[str], begin: int, end: int, limit: int = 0, way: int = 1
    ) -> list[Document]:
        """Those that reach into a range, in the order of time. A channel's never overlap."""
        if not names:
            return []
        query = {"veh": self.vehicle, "chn": {"$in": list(names)}}
        query |= {"last": {"$gte": begin}, "first": {"$lt": end}}
        found = self.database["cold"].find(query, session=self.session, batch_size=100_000)
        return await found.sort("last", way).limit(limit).to_list(None)

    async def read(self, stretches: Sequence[Document]) -> Samples:
        return Samples.join(await self.read_each(stretches))

    async def read_each(self, stretches: Sequence[Document]) -> list[Samples]:
        """The samples of each, in canonical order."""
        if not stretches:
            return []
        archive = archive_of(self.database)
        query = {
            "veh": self.vehicle,
            "idx": {"$in": sorted({each["idx"] for each in stretches})},
            "part": {"$in": sorted({each["part"] for each in stretches})},
            "first": {"$lte": max(each["last"] for each in stretches)},
            "last": {"$gte": min(each["first"] for each in stretches)},
        }
        names = {"$in": sorted({each["chn"] for each in stretches})}
        found: list[Document] = []
        for collection, field in ("columns", "chn"), ("times", "channels"):
            cursor = archive[collection].find(
                query | {field: names}, {"channels": 0}, session=self.session, batch_size=100_000
            )
            found += await cursor.to_list(None)
        is_light = sum(each["weight"] for each in stretches) <= LIGHT_NUMBERS
        return await compute(is_light, _decode, stretches, found)

    async def around(
        self, names: Sequence[str], chn: Ints, times: Ints, before: int = 0, after: int = 0
    ) -> Samples:
        """At least those that begin so near to these times, which are sorted by channel."""
        if not len(times):
            return Samples.empty()
        numbers = {names[number]: number for number in np.unique(chn).tolist()}
        span = int(times.min()) - before, int(times.max()) + after + 1
        found = await self.stretches(numbers, *span)
        near = []
        for each in found:
            number = numbers[each["chn"]]
            own = times[slice(*np.searchsorted(chn, [number, number + 1]))]
            if ((own + after >= each["first"]) & (own - before <= each["last"])).any():
                near.append(each)
        parts = await self.read_each(near)
        return Samples.join([each[slice(*np.searchsorted(each.beg, span))] for each in parts])


def in_lots(
    stretches: Sequence[Document], weight: int = WEIGHT_AT_ONCE
) -> Iterator[list[Document]]:
    """As many at a time as should be in memory."""
    lot: list[Document] = []
    room = weight
    for each in stretches:
        if lot and each["weight"] > room:
            yield lot
            lot, room = [], weight
        lot.append(each)
        room -= each["weight"]
    if lot:
        yield lot


def short(samples: Samples) -> Samples:
    return samples[samples.end - samples.beg < SHORT_US]


def _decode(stretches: Sequence[Document], documents: list[Document]) -> list[Samples]:
    times, columns = {}, defaultdict(list)
    for each in documents:
        if "chn" in each:
            columns[each["idx"], each["part"], each["chn"]].append(each)
        else:
            times[segment_of(each)] = each
    found = []
    for each in stretches:
        own = columns[each["idx"], each["part"], each["chn"]]
        try:
            segments = Found([times[segment_of(column)] for column in own], own)
            samples = short(segments.samples([each["chn"]], each["first"], each["last"] + 1))
        except (CorruptError, KeyError):
            raise DamagedError(each) from None
        if len(samples) != each["count"]:
            raise DamagedError(each)
        found.append(samples)
    return found
