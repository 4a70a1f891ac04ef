"""`replace`: clearing a range once for each channel, and storing each of its messages once."""

from collections.abc import Sequence

from pymongo import UpdateOne

from downrange.messages import Replace
from downrange_formats.errors import quote
from downrange_ingest.storage import ledger, schemas
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.clearing import CHANNELS_AT_ONCE, Clearing
from downrange_ingest.storage.retired import KEPT_FOR, MESSAGE, Retired
from downrange_runtime.errors import RefusedError


async def follow_rename(changes: Changeset, name: str, to: str) -> None:
    """A replace that has cleared a channel must not clear it again under its new name."""
    marks, key = changes.database["replaces"], {"veh": changes.vehicle}
    found = marks.find(key | {"key": f"channel:{name}"}, session=changes.session)
    copies = [key | {"id": each["id"], "key": f"channel:{to}"} async for each in found]
    if writes := [UpdateOne(each, {"$set": each}, upsert=True) for each in copies]:
        await marks.bulk_write(writes, session=changes.session)


class Replacing:
    def __init__(self, changes: Changeset, replace: Replace) -> None:
        self._changes, self._replace = changes, replace
        self._marks = changes.database["replaces"]
        self._key = {"veh": changes.vehicle, "id": replace.id}
        self.removed = 0

    async def has_stored(self, digest: str) -> bool:
        """Storing it again could bring back samples that a later replace removed."""
        if not await self._unmarked(MESSAGE, [digest]):
            return True
        changes, identity = self._changes, self._replace.id
        retired = Retired(changes.database, changes.vehicle, changes.session)
        if await retired.knows_any([(identity, ""), (identity, f"{MESSAGE}:{digest}")]):
            raise RefusedError(
                f"this looks like a late repeat of the replace {quote(identity)} from over "
                f"{KEPT_FOR.days} days ago, so it was not applied; if the replace is meant, "
                "send it with a new id",
                code="replace_retired",
            )
        return False

    async def mark_stored(self, digest: str) -> None:
        await self._mark(MESSAGE, [digest])

    async def clear(self, names: Sequence[str], max_rows: int) -> bool:
        """Remove about `max_rows` rows at most, and say whether that was all."""
        changes, begin, end = self._changes, self._replace.begin, self._replace.end
        pending = await self._unmarked("channel", names)
        await changes.directory.load(pending)
        clearing = Clearing(changes, begin, end, max_rows)
        for start in range(0, len(pending), CHANNELS_AT_ONCE):
            chunk = pending[start : start + CHANNELS_AT_ONCE]
            if clearing.room <= 0:
                return False
            removed, finished = await clearing.remove(chunk)
            await schemas.withdraw(changes, removed)
            self.removed += len(removed)
            if not finished:
                return False
            await self._mark("channel", chunk)
            await ledger.note_replace(changes, chunk, self._replace)
        return True

    async def _unmarked(self, kind: str, names: Sequence[str]) -> list[str]:
        query = self._key | {"key": {"$in": [f"{kind}:{name}" for name in names]}}
        marks = await self._marks.find(query, session=self._changes.session).to_list(None)
        marked = {each["key"] for each in marks}
        return [name for name in names if f"{kind}:{name}" not in marked]

    async def _mark(self, kind: str, names: Sequence[str]) -> None:
        marks = [self._key | {"key": f"{kind}:{name}"} for name in names]
        await self._marks.insert_many(marks, session=self._changes.session)
