"""Writing the journal, in the transaction of the samples, and trimming it once it has been read."""

from collections.abc import Callable, Mapping

import numpy as np
from pymongo import DeleteMany, UpdateOne

from downrange.messages import REALTIME
from downrange_formats.limits import INTERNAL, NOTIFICATION
from downrange_ingest.storage.changeset import Changeset
from downrange_runtime.database import Database, Document
from downrange_runtime.logs import get_logger
from downrange_runtime.tasks import compute
from downrange_telemetry import journal
from downrange_telemetry.samples import LIGHT_SAMPLES, Samples

KEPT_US = 7 * 86_400 * 10**6

log = get_logger(__name__)


async def note_samples(
    changes: Changeset, stream: str, added: Samples, lasts: list[int], now_us: int
) -> None:
    """`lasts` has the time of each channel's latest sample before this commit."""
    if len(added) == len(changes.appended):
        return
    is_light = len(added) <= LIGHT_SAMPLES
    if entries := await compute(is_light, _entries, changes, stream, added, lasts, now_us):
        key = {"veh": changes.vehicle, "seq": changes.known.revision, "at": now_us}
        documents = [key | each for each in entries]
        await changes.database["journal"].insert_many(documents, session=changes.session)


def _entries(
    changes: Changeset, stream: str, added: Samples, lasts: list[int], now_us: int
) -> list[Document]:
    whole = added.among({NOTIFICATION})
    recorded = ~added.among(INTERNAL | {name for name, _ in changes.appended.spans()})
    if stream == REALTIME:
        late = journal.is_late(added.beg, np.array(lasts, np.int64)[added.chn], now_us)
        whole, recorded = whole | (recorded & ~late), recorded & late
    entries = [journal.Extents.of(added[recorded]).encode()] if recorded.any() else []
    if whole.any():
        entries += journal.encode_whole(added[whole], stream != REALTIME)
    return entries


async def keep_unread(changes: Changeset, until: int) -> None:
    """Before the head is deleted up to that commit."""
    database, key, session = changes.database, {"veh": changes.vehicle}, changes.session
    bookmark = await database["bookmarks"].find_one(key, session=session) or {}
    query = key | {"seq": {"$gt": bookmark.get("seq", journal.START), "$lte": until}}
    if unread := await database["head"].find(query, session=session).to_list(None):
        await database["journal"].insert_many(unread, session=session)


class Trimmer:
    def __init__(self, database: Database, clock_us: Callable[[], int]) -> None:
        self._journal, self._bookmarks = database["journal"], database["bookmarks"]
        self._clock_us = clock_us

    async def trim(self, positions: Mapping[int, int]) -> None:
        """Of each vehicle, the reader has dealt with all up to this commit."""
        if pairs := positions.items():
            await self._bookmarks.bulk_write(
                [UpdateOne({"veh": v}, {"$set": {"seq": seq}}, upsert=True) for v, seq in pairs]
            )
            await self._journal.bulk_write(
                [DeleteMany({"veh": v, "seq": {"$lte": seq}}) for v, seq in pairs]
            )

    async def expire(self) -> None:
        """A reader that stays away must not fill the disk. It is told what it has missed."""
        old = {"at": {"$lt": self._clock_us() - KEPT_US}, "definition": {"$exists": False}}
        pipeline: list[Document] = [
            {"$match": old},
            {
                "$group": {
                    "_id": "$veh",
                    "seq": {"$max": "$seq"},
                    "from": {"$min": "$at"},
                    "to": {"$max": "$at"},
                }
            },
        ]
        for each in await self._journal.aggregate(pipeline).to_list(None):
            key = {"veh": each["_id"]}
            lost = {"$max": {"lost": each["seq"], "lost_to": each["to"]}}
            lost["$min"] = {"lost_from": each["from"]}
            await self._bookmarks.update_one(key, lost, upsert=True)
            await self._journal.delete_many(key | old | {"seq": {"$lte": each["seq"]}})
            log.warning("journal_expired_unread", vehicle=each["_id"])
