"""A revision for each interval of a vehicle's data, by which a copy of it is known to be stale."""

from pymongo import UpdateOne

from downrange.messages import IntervalRevision
from downrange_ingest.rules.summary import by_interval
from downrange_ingest.storage.changeset import Changeset
from downrange_telemetry.floors import with_change


async def revise(changes: Changeset, stream: str, now_us: int) -> list[IntervalRevision]:
    spans = by_interval(span for each in changes.changed for span in each.intervals.values())
    if not spans:
        return []
    collection, key, session = (
        changes.database["intervals"],
        {"veh": changes.vehicle},
        changes.session,
    )
    found = await collection.find(key | {"idx": {"$in": list(spans)}}, session=session).to_list(
        None
    )
    before = {each["idx"]: each for each in found}
    revisions, writes = [], []
    for index, (first, last) in sorted(spans.items()):
        known = before.get(index, {})
        revision, floors = known.get("rev", 0) + 1, known.get("floors", [])
        mark = {"rev": revision, "first": first, "last": last, "at": now_us}
        # By `seq`, a reader finds the intervals that changed since it last looked.
        change = {"rev": revision, "seq": changes.revision, f"streams.{stream}": mark}
        if (lowered := with_change(floors, revision, first)) != floors:
            change["floors"] = lowered
        writes.append(UpdateOne(key | {"idx": index}, {"$set": change}, upsert=True))
        revisions.append(IntervalRevision(index=index, revision=revision, first=first))
    await collection.bulk_write(writes, session=session)
    return revisions
