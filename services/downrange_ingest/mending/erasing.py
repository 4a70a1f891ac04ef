"""Deleting a whole vehicle from the sample store and the archive, and a range of its packets."""

import asyncio

from downrange_ingest.mending.workshop import Step, Workshop
from downrange_ingest.storage.changeset import Changeset
from downrange_runtime.database import Document
from downrange_telemetry import packets
from downrange_telemetry.channels import Directory
from downrange_telemetry.cold import archive_of
from downrange_telemetry.layout import COLLECTIONS, INTERVAL_US

# With these gone, no reader finds the vehicle's samples.
_AT_ONCE = (
    *("channels", "head", "formulas", "definitions", "definition_versions"),
    *("bookmarks", "edits", "jobs"),
)
_IN_STEPS = [name for name in COLLECTIONS if name not in (*_AT_ONCE, "vehicles", "turns")]
_ARCHIVE = {
    "jobs": "vehicle",
    "replays": "vehicle",
    "manifests": "veh",
    "times": "veh",
    "columns": "veh",
}
_LOG_DOCUMENTS_AT_ONCE = 200


async def hide(changes: Changeset) -> None:
    """The first step. The vehicle's own document stays, and so will the edit that says why."""
    database, key, known = changes.database, {"veh": changes.vehicle}, changes.known
    for name in _AT_ONCE:
        await database[name].delete_many(key, session=changes.session)
    gone = {"$unset": {"name": 1, "channels": 1, "told": 1}}
    await database["vehicles"].update_one(key, gone, session=changes.session)
    await changes.restate(deleted=True, expired=[], formulas=None, first_revision=known.revision)
    known.directory = Directory(database, changes.vehicle, changes.session)
    known.intervals, known.newest_packets, known.decoder = {}, {}, None


async def erase_some(changes: Changeset, room: int) -> bool:
    """Whether that was all."""
    archive = archive_of(changes.database)
    places = [(changes.database[name], "veh") for name in _IN_STEPS]
    for collection, field in places + [(archive[name], field) for name, field in _ARCHIVE.items()]:
        key: Document = {field: changes.vehicle}
        found = collection.find(key, {"_id": 1}, limit=room, session=changes.session)
        if ids := [each["_id"] for each in await found.to_list(None)]:
            ours = key | {"_id": {"$in": ids}}
            await collection.delete_many(ours, hint="_id_", session=changes.session)
        if (room := room - len(ids)) <= 0:
            return False
    return True


async def erase_packets(workshop: Workshop, step: Step, begin: int, end: int) -> bool:
    """Some of those in a range. Says whether that was all."""
    vehicle, session, log = step.job.vehicle, step.changes.session, workshop.database["packets"]
    near = {"veh": vehicle, "idx": {"$gte": begin // INTERVAL_US, "$lte": end // INTERVAL_US}}
    inside = near | {"first": {"$gte": begin}, "last": {"$lt": end}}
    if count := await drop_documents(workshop, step, inside):
        step.job.packets += count
        return False
    meeting = near | {"first": {"$lt": end}, "last": {"$gte": begin}}
    for each in await log.find(meeting, session=session).to_list(None):
        own = await asyncio.to_thread(packets.decode, each)
        if len(left := own[(own.time < begin) | (own.time >= end)]) < len(own):
            step.job.packets += len(own) - len(left)
            lots = [(packets.source_of(each), left)]
            await workshop.packets.rewrite(vehicle, [each], lots, step.transaction)
    return True


async def drop_documents(workshop: Workshop, step: Step, query: Document) -> int:
    """Delete some of these documents of the packet log, and say how many packets they had."""
    cursor = workshop.database["packets"].find(
        query, {"apids": 1}, limit=_LOG_DOCUMENTS_AT_ONCE, session=step.changes.session
    )
    if found := await cursor.to_list(None):
        await workshop.packets.rewrite(step.job.vehicle, found, [], step.transaction)
    return sum(apid["packets"] for each in found for apid in each["apids"])
