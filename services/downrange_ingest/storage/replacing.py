"""`replace`: clearing a range once for each channel, and storing each of its messages once."""

from collections.abc import Sequence

from downrange.messages import Replace
from downrange_formats.errors import quote
from downrange_ingest.storage import schemas
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.retired import KEPT_FOR, MESSAGE, Retired
from downrange_runtime.errors import RefusedError
from downrange_telemetry.layout import BUCKET_US, LEVELS, TOP
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import Buckets

_CHANNELS_AT_ONCE = 100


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
        pending = await self._unmarked("channel", names)
        await self._changes.directory.load(pending)
        for start in range(0, len(pending), _CHANNELS_AT_ONCE):
            chunk = pending[start : start + _CHANNELS_AT_ONCE]
            if max_rows <= 0:
                return False
            if await self._changes.settle(chunk):
                max_rows = max(1, max_rows - len(LEVELS) * len(chunk))
            found, finished = await self._find(chunk, max_rows)
            begin, end = self._replace.begin, self._replace.end
            removed = await self._changes.remove(
                [(rows, rows.samples.beginning(begin, end)) for rows in found]
            )
            await schemas.withdraw(self._changes, removed)
            self.removed += len(removed)
            if not finished:
                return False
            await self._mark("channel", chunk)
            max_rows -= sum(len(rows.ids) for rows in found)
        return True

    async def _find(self, names: Sequence[str], max_rows: int) -> tuple[list[Rows], bool]:
        # Rows inside the range go whole, so taking a few at a time comes to an end. Those in
        # the buckets at its edges may stay, and are taken last and all at once.
        inside: dict[int, Buckets] = {}
        edges: dict[int, Buckets] = {}
        for level in LEVELS:
            first = self._replace.begin // BUCKET_US[level]
            last = (self._replace.end - 1) // BUCKET_US[level]
            edges[level] = range(first, last + 1) if level == TOP else (first, last)
            if level != TOP and last - first > 1:
                inside[level] = range(first + 1, last)
        found = []
        for places in inside, edges:
            for level, buckets in places.items():
                held = [name for name in names if self._changes.directory[name].levels >> level & 1]
                limit = max_rows if places is inside else 0
                rows = await self._changes.finder.real(level, dict.fromkeys(held, buckets), limit)
                found.append(rows)
                max_rows -= len(rows.ids)
                if limit and max_rows <= 0:
                    return found, False
        return found, True

    async def _unmarked(self, kind: str, names: Sequence[str]) -> list[str]:
        query = self._key | {"key": {"$in": [f"{kind}:{name}" for name in names]}}
        marks = await self._marks.find(query, session=self._changes.session).to_list(None)
        marked = {each["key"] for each in marks}
        return [name for name in names if f"{kind}:{name}" not in marked]

    async def _mark(self, kind: str, names: Sequence[str]) -> None:
        marks = [self._key | {"key": f"{kind}:{name}"} for name in names]
        await self._marks.insert_many(marks, session=self._changes.session)
