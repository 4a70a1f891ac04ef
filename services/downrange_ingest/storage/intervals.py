"""A revision for each interval of a vehicle's data, by which a copy of it is known to be stale."""

from collections.abc import Mapping

from downrange.messages import IntervalRevision
from downrange_ingest.rules.summary import by_interval
from downrange_ingest.storage.changeset import Changeset
from downrange_runtime.database import Document
from downrange_runtime.writes import Write
from downrange_telemetry.floors import with_change

# A broken clock changes thousands at once, and those are not worth remembering.
_REMEMBERED = 4


async def revise(changes: Changeset, stream: str, now_us: int) -> list[IntervalRevision]:
    spans = by_interval(span for each in changes.changed for span in each.intervals.values())
    known, vehicle = changes.known, changes.vehicle
    if missing := list(spans.keys() - known.intervals.keys()):
        query = {"veh": vehicle, "idx": {"$in": missing}}
        found = changes.database["intervals"].find(query, session=changes.session)
        known.intervals |= {each["idx"]: each for each in await found.to_list(None)}
    revisions, writes = revised(
        vehicle,
        known.intervals,
        spans,
        stream,
        known.revision,
        now_us,
        known.standing.first_revision,
    )
    await changes.database.write(writes, changes.session)
    known.intervals = dict(list(known.intervals.items())[-_REMEMBERED:])
    return revisions


def revised(
    vehicle: int,
    stored: dict[int, Document],
    spans: Mapping[int, tuple[int, int]],
    stream: str,
    seq: int,
    now_us: int,
    start: int = 0,
) -> tuple[list[IntervalRevision], list[Write]]:
    """After a commit changed these spans. `stored` has all that exist, and is kept current."""
    revisions, writes = [], []
    for index, (first, last) in sorted(spans.items()):
        before = stored.pop(index, {})
        revision, floors = before.get("rev", start) + 1, before.get("floors", [])
        mark = {"rev": revision, "first": first, "last": last, "at": now_us}
        # By `seq`, a reader finds the intervals that changed since it last looked.
        change = {"rev": revision, "seq": seq, f"streams.{stream}": mark}
        if (lowered := with_change(floors, revision, first)) != floors:
            change["floors"] = lowered
        stored[index] = {"rev": revision, "floors": lowered}
        key = {"veh": vehicle, "idx": index}
        writes.append(Write("intervals", {"$set": change}, key, upsert=not before))
        revisions.append(IntervalRevision(index=index, revision=revision, first=first))
    return revisions, writes
