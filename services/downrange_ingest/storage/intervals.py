"""A revision for each interval of a vehicle's data, by which a copy of it is known to be stale."""

import numpy as np
from pymongo import UpdateOne

from downrange.messages import IntervalRevision
from downrange_formats.limits import INTERNAL
from downrange_ingest.storage.edit import Edit
from downrange_telemetry.layout import INTERVAL_US
from downrange_telemetry.samples import run_starts


async def revise(edit: Edit, stream: str, now_us: int) -> list[IntervalRevision]:
    spans: dict[int, tuple[int, int]] = {}
    for samples in edit.changed:
        beg = samples.beg[~samples.among(INTERNAL)]
        starts = run_starts(beg // INTERVAL_US)
        firsts, lasts = (fold.reduceat(beg, starts).tolist() for fold in (np.minimum, np.maximum))
        for first, last in zip(firsts, lasts, strict=True):
            low, high = spans.get(first // INTERVAL_US, (first, last))
            spans[first // INTERVAL_US] = min(first, low), max(last, high)
    if not spans:
        return []
    collection, key, session = edit.database["intervals"], {"veh": edit.vehicle}, edit.session
    vehicle = await edit.database["vehicles"].find_one(key, session=session)
    assert vehicle
    found = await collection.find(key | {"idx": {"$in": list(spans)}}, session=session).to_list(
        None
    )
    before = {each["idx"]: each["rev"] for each in found}
    revisions, writes = [], []
    for index, (first, last) in sorted(spans.items()):
        revision = before.get(index, 0) + 1
        mark = {"rev": revision, "first": first, "last": last, "at": now_us}
        # By `seq`, a reader finds the intervals that changed since it last looked.
        change = {"rev": revision, "seq": vehicle["revision"], f"streams.{stream}": mark}
        writes.append(UpdateOne(key | {"idx": index}, {"$set": change}, upsert=True))
        revisions.append(IntervalRevision(index=index, revision=revision, first=first))
    await collection.bulk_write(writes, session=session)
    return revisions
