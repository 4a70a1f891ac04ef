"""The collection `edits`: each vehicle's deletes, renames and replaces, with who made them."""

from collections.abc import Sequence
from dataclasses import asdict

from downrange.messages import Replace
from downrange_ingest.rules.edits import Edit
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.transactions import Transaction
from downrange_runtime.database import Database, Document, Session
from downrange_telemetry.layout import INTERVAL_US


async def record(changes: Changeset, edit: Edit) -> None:
    document = {"veh": changes.vehicle} | asdict(edit)
    await changes.database["edits"].insert_one(document, session=changes.session)
    await changes.restate(edit=edit.seq)


async def note_replace(changes: Changeset, names: Sequence[str], replace: Replace) -> None:
    """Only a reprocess asks for it, so one that meets no logged packet is not kept."""
    begin, end = replace.begin, replace.end
    apids = list(map(int, replace.apids.split(","))) if replace.apids else None
    # A packet's samples may lie a little beside its own time.
    near = {"$gte": begin // INTERVAL_US - 1, "$lte": end // INTERVAL_US + 1}
    query = {"veh": changes.vehicle, "idx": near}
    if await changes.database["packets"].find_one(query, {"_id": 1}, session=changes.session):
        await record(
            changes,
            Edit(changes.known.revision, 0, "replace", list(names), begin, end, apids=apids),
        )


async def since_time(database: Database, vehicle: int, time: int) -> list[Edit]:
    """The deletes and renames. A replace takes effect in the order of commits alone."""
    return await _find(database, {"veh": vehicle, "at": {"$gt": time}, "kind": {"$ne": "replace"}})


async def since_edit(database: Database, vehicle: int, seq: int, session: Session) -> list[Edit]:
    return await _find(database, {"veh": vehicle, "seq": {"$gt": seq}}, session)


async def renames(database: Database, vehicle: int, transaction: Transaction) -> list[int]:
    if not transaction.known.standing.edited_at:
        return []
    found = await _find(database, {"veh": vehicle, "kind": "rename"}, transaction.session)
    return [each.seq for each in found]


async def _find(database: Database, query: Document, session: Session | None = None) -> list[Edit]:
    found = database["edits"].find(query, {"_id": 0, "veh": 0}, session=session)
    return [Edit(**each) for each in await found.sort("seq").to_list(None)]
