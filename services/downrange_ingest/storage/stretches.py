"""Writing the stretches of cold samples, inside a transaction.

The same transaction keeps the archive's manifests' lists of pinned parts. So the backfiller never
removes a part that a stretch needs, and no stretch comes to need a part that it has replaced.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from downrange_runtime.database import Document
from downrange_telemetry.archive.manifest import Manifest
from downrange_telemetry.cold import archive_of
from downrange_telemetry.layout import INTERVAL_US, real_levels
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples
from downrange_telemetry.standing import Span


class ReplacedError(Exception):
    """The part is no longer the archive's current one, or is about to be replaced."""


def stretch_of(vehicle: int, name: str, part: int, samples: Samples) -> Document:
    """Of one channel's sorted samples."""
    first, last = int(samples.beg[0]), int(samples.beg[-1])
    levels = int(np.bitwise_or.reduce(1 << real_levels(samples.beg, samples.end)))
    place = {"veh": vehicle, "chn": name, "idx": first // INTERVAL_US, "part": part}
    sizes = {"count": len(samples), "weight": samples.weight(), "levels": levels}
    return place | {"first": first, "last": last} | sizes


async def reaching(finder: RowFinder, spans: Mapping[str, Span]) -> list[Document]:
    if not spans:
        return []
    begins, ends = zip(*spans.values(), strict=True)
    found = await finder.cold.stretches(spans, min(begins), max(ends))
    return [e for e in found if e["last"] >= spans[e["chn"]][0] and e["first"] < spans[e["chn"]][1]]


async def cut(finder: RowFinder, found: Sequence[Document], spans: Mapping[str, Span]) -> Samples:
    """Take each channel's span out of these stretches, and give its samples, sorted."""
    taken, left = [], []
    for each, samples in zip(found, await finder.cold.read_each(found), strict=True):
        start, stop = np.searchsorted(samples.beg, spans[each["chn"]]).tolist()
        taken.append(samples[start:stop].compacted())
        for rest in filter(len, (samples[:start], samples[stop:])):
            left.append(stretch_of(finder.vehicle, each["chn"], each["part"], rest))
    await exchange(finder, found, left)
    return Samples.join(taken).sorted()


async def exchange(finder: RowFinder, old: Sequence[Document], new: Sequence[Document]) -> None:
    cold, session = finder.database["cold"], finder.session
    if old:
        ours = {"veh": finder.vehicle, "_id": {"$in": [each["_id"] for each in old]}}
        await cold.delete_many(ours, hint="_id_", session=session)
    if new:
        await cold.insert_many(new, session=session)
    await _pin(finder, {each["idx"] for each in (*old, *new)})


async def _pin(finder: RowFinder, indexes: Iterable[int]) -> None:
    archive, session = archive_of(finder.database), finder.session
    for index in indexes:
        key = {"veh": finder.vehicle, "idx": index}
        pipeline: list[Document] = [{"$match": key}, {"$group": {"_id": "$part"}}]
        parts = await finder.database["cold"].aggregate(pipeline, session=session).to_list(None)
        needed = {each["_id"] for each in parts}
        manifest = Manifest.of(await archive["manifests"].find_one(key, session=session) or {})
        pinned, current = set(manifest.pinned), {each.id for each in manifest.parts}
        if needed - pinned - current:
            raise ReplacedError
        if needed != pinned:
            # This conflicts with a switch that has come since the manifest was read.
            change = {"$set": {"pinned": sorted(needed)}}
            await archive["manifests"].update_one(key, change, session=session)
        for name in ("times", "columns") if (unused := pinned - needed - current) else ():
            await archive[name].delete_many(key | {"part": {"$in": list(unused)}}, session=session)
