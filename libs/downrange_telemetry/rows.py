"""Finding one vehicle's rows by channel and bucket."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from downrange_runtime.database import Database, Document, Session
from downrange_telemetry import real_rows
from downrange_telemetry.cold import Cold
from downrange_telemetry.layout import REAL, TOP, Ints
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.samples import run_starts

Buckets = range | tuple[int, ...]
Wanted = Mapping[str, Buckets]

# Planning a query costs more than running it once it has many alternatives.
_ALTERNATIVES = 64
_ROWS_IN_A_BATCH = 3_000
# The server sends up to 16 MiB, and decoded objects take many times as much. So many rows of
# ordinary numbers stay below the first, and are left whole.
LARGE_BATCH_BYTES, PIECE_BYTES = 10 * 2**20, 2 * 2**20


@dataclass(frozen=True, slots=True)
class RowFinder:
    database: Database
    vehicle: int
    session: Session | None

    @property
    def cold(self) -> Cold:
        return Cold(self.database, self.vehicle, self.session)

    def queries(self, wanted: Wanted) -> Iterator[Document]:
        """Channels mostly want the same buckets, and then share one clause."""
        sharing: dict[Buckets, list[str]] = {}
        for name, buckets in wanted.items():
            sharing.setdefault(buckets, []).append(name)
        clauses = [
            {"veh": self.vehicle, "chn": {"$in": names}, "buk": _match(buckets)}
            for buckets, names in sharing.items()
        ]
        for start in range(0, len(clauses), _ALTERNATIVES):
            yield {"$or": clauses[start : start + _ALTERNATIVES]}

    async def find(
        self, collection: str, wanted: Wanted, projection: Document | None = None, limit: int = 0
    ) -> list[Document]:
        rows: list[Document] = []
        for query in self.queries(wanted):
            cursor = self.database[collection].find(
                query, projection, limit=limit, session=self.session, batch_size=100_000
            )
            rows += await cursor.to_list(None)
        return rows

    async def real(self, level: int, wanted: Wanted, limit: int = 0) -> Rows:
        rows = await self.find(REAL[level], wanted, limit=limit)
        return await asyncio.to_thread(real_rows.decode, level, rows)

    async def batches(
        self, level: int, wanted: Wanted, begins: range | None = None
    ) -> AsyncGenerator[bytes, None]:
        """Real rows as the server sends them, for `raw_rows`.

        With `begins`, the server leaves out rows whose samples all begin before or after it. That
        pays where a bucket is too large to read at once.
        """
        within = {} if begins is None else _beginning(level, begins)
        for query in self.queries(wanted):
            cursor: Any = self.database[REAL[level]].find_raw_batches(
                query | within, session=self.session, batch_size=_ROWS_IN_A_BATCH
            )
            try:
                async for batch in cursor:
                    for piece in _pieces(batch) if len(batch) > LARGE_BATCH_BYTES else [batch]:
                        yield piece
            except GeneratorExit:
                await cursor.close()
                raise

    async def bucket_after(self, collection: str, wanted: Wanted, rows: int) -> int | None:
        """The bucket of the first row past so many, from the index alone. For one channel."""
        [query] = self.queries(wanted)
        cursor = self.database[collection].find(
            query["$or"][0], {"_id": 0, "buk": 1}, session=self.session
        )
        found = await cursor.sort("buk").skip(rows).limit(1).to_list(None)
        return int(found[0]["buk"]) if found else None


def wanted_ranges(names: Sequence[str], chn: Ints, first: Ints, last: Ints) -> Wanted:
    """For each channel, the buckets of its short ranges from `first` to `last`, both included."""
    starts = run_starts(chn, first, last)
    buckets: dict[int, set[int]] = {}
    for number, low, high in zip(*(c[starts].tolist() for c in (chn, first, last)), strict=True):
        buckets.setdefault(number, set()).update(range(low, high + 1))
    return {names[number]: tuple(sorted(each)) for number, each in buckets.items()}


def _beginning(level: int, begins: range) -> Document:
    if level == TOP:
        return {"beg": _match(begins)}
    # A row lists its first time and then the differences, so their sum is its last.
    return {"beg.0": {"$lt": begins.stop}, "$expr": {"$gte": [{"$sum": "$beg"}, begins.start]}}


def _pieces(batch: bytes) -> Iterator[bytes]:
    """Of whole documents, each of which starts with its length."""
    start = stop = 0
    while stop < len(batch):
        stop += int.from_bytes(batch[stop : stop + 4], "little")
        if stop - start >= PIECE_BYTES or stop == len(batch):
            yield batch[start:stop]
            start = stop


def _match(buckets: Buckets) -> dict[str, Any]:
    if isinstance(buckets, range):
        return {"$gte": buckets.start, "$lt": buckets.stop}
    return {"$in": list(buckets)}
