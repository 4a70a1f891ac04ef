"""A vehicle's bytes by stage of retention, and what applying the settings would free."""

from collections import Counter

from downrange.mending_messages import Stage, Usage
from downrange_ingest.mending.retention import Retention
from downrange_runtime.database import Database, Document
from downrange_telemetry.archive.intervals import indexes_of
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    INTERVAL_US,
    LEVELS,
    MINUTE,
    REAL,
    SYN,
    SYN_US,
)
from downrange_telemetry.standing import runs_of

_SAMPLED_ROWS = 200


async def usage_of(retention: Retention, vehicle: int) -> Usage:
    database, ages = retention.workshop.database, retention.settings.of(vehicle)
    intervals, now = await retention.intervals(vehicle), retention.workshop.clock_us()
    due = {each.index: what for each in intervals if (what := each.due(ages, now))}
    rows, means = Stage(bytes=0), Stage(bytes=0)
    for level in LEVELS:
        for name, width in (
            (REAL[level], BUCKET_US[level]),
            (SYN[level], SYN_US[level] * CELLS_PER_ROW),
        ):
            if not (count := await database[name].count_documents({"veh": vehicle})):
                continue
            size = await _mean_size(database, name, vehicle)
            (rows if level < MINUTE else means).bytes += round(count * size)
            if level < MINUTE and due:
                buckets = [
                    {
                        "buk": {
                            "$gte": a * INTERVAL_US // width,
                            "$lte": (b + 1) * INTERVAL_US // width,
                        }
                    }
                    for a, b in runs_of(set(due))
                ]
                freed = await database[name].count_documents({"veh": vehicle, "$or": buckets})
                rows.freed += round(freed * size)
    archive = Stage(bytes=0)
    for each in await retention.archive.intervals(vehicle, indexes_of(None, None)):
        archive.bytes += (held := sum(part.bytes for part in each.manifest.parts))
        archive.freed += held * (due.get(each.index) == "expire")
    packets = Stage(bytes=await _log_bytes(database, {"veh": vehicle}))
    if old := retention.old_packets(vehicle):
        packets.freed = await _log_bytes(database, old)
    stages = Counter(
        each.stage.replace("partly ", "").replace("expiring", "expired") for each in intervals
    )
    return Usage(
        vehicle=vehicle,
        settings=ages.model_dump(),
        packets=packets,
        rows=rows,
        archive=archive,
        means=means,
        intervals={name: stages[name] for name in ("rows", "retired", "expired")},
    )


async def _mean_size(database: Database, name: str, vehicle: int) -> float:
    """Counting rows takes only the index. Their size is estimated from some."""
    size = {"$group": {"_id": None, "size": {"$avg": {"$bsonSize": "$$ROOT"}}}}
    pipeline: list[Document] = [{"$match": {"veh": vehicle}}, {"$limit": _SAMPLED_ROWS}, size]
    return sum(e["size"] for e in await database[name].aggregate(pipeline).to_list(None))


async def _log_bytes(database: Database, query: Document) -> int:
    size = {"$group": {"_id": None, "size": {"$sum": {"$bsonSize": "$$ROOT"}}}}
    found = await database["packets"].aggregate([{"$match": query}, size]).to_list(None)
    return sum(each["size"] for each in found)
