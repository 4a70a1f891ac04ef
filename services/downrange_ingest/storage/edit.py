"""One transaction's changes to a vehicle's real rows, with all that is derived from them."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from downrange_formats.limits import INTERNAL, SCHEMA
from downrange_ingest.rules import duplicates
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.storage import cells
from downrange_runtime.database import Database, Session
from downrange_runtime.tasks import run_together
from downrange_telemetry import real_rows
from downrange_telemetry.channels import Directory, kinds_of
from downrange_telemetry.layout import (
    BUCKET_US,
    LEVELS,
    REAL,
    SYN,
    Mask,
    buckets_overlapping,
    real_levels,
)
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import RowFinder, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.synthetic import Cells


class Edit:
    def __init__(
        self, database: Database, vehicle: int, session: Session, guess: Prepared | None
    ) -> None:
        self._guess = guess
        self.database, self.vehicle, self.session = database, vehicle, session
        self.finder = RowFinder(database, vehicle, session)
        self.directory = Directory(database, vehicle, session)
        self.lateness = 0
        self.changed: list[Samples] = []
        """Every sample that was added or removed."""

    async def store(self, samples: Samples) -> Mask:
        """Add those of the sorted samples that are not stored yet, and say which they are."""
        names = {name for name in samples.names if self.directory[name].merge}
        merged = samples.among(names | {SCHEMA})
        fresh = np.zeros(len(samples), bool)
        for which, store in (merged, self._store_merged), (~merged, self._store_plain):
            if which.any():
                fresh[which] = await store(samples[which])
        return fresh

    async def remove(self, found: Sequence[tuple[Rows, Mask]]) -> Samples:
        """Take the marked samples out of their rows, and return them."""
        gone = []
        for rows, marked in found:
            if marked.any():
                struck = np.unique(rows.row[marked])
                ids = [rows.ids[index] for index in struck.tolist()]
                await self.database[REAL[rows.level]].delete_many(
                    {"_id": {"$in": ids}}, session=self.session
                )
                survivors = rows.samples[np.isin(rows.row, struck) & ~marked]
                encoded = real_rows.encode(self.vehicle, survivors.sorted())
                await self._insert(await asyncio.to_thread(list, encoded))
                gone.append(rows.samples[marked])
        removed = Samples.join(gone).sorted()
        for name, span in removed.spans():
            self.directory.keep(name).count -= span.stop - span.start
        await cells.refresh(self.finder, removed, self.directory.__getitem__)
        self.changed.append(removed)
        return removed

    async def _store_plain(self, samples: Samples) -> Mask:
        # Most data is later than all that is stored, and then there is nothing to look up.
        channels = [self.directory[name] for name in samples.names]
        first, last, levels = np.array([(c.first, c.last, c.levels) for c in channels]).T
        doubtful = samples[(samples.beg >= first[samples.chn]) & (samples.beg <= last[samples.chn])]
        stored = []
        for level in LEVELS if len(doubtful) else ():
            held = doubtful[(levels >> level & 1).astype(bool)[doubtful.chn]]
            if len(held):
                bucket = held.beg // BUCKET_US[level]
                wanted = wanted_ranges(held.names, held.chn, bucket, bucket)
                stored.append((await self.finder.real(level, wanted)).samples)
        fresh = await asyncio.to_thread(duplicates.find_fresh, samples, Samples.join(stored))
        await self._add(samples[fresh])
        return fresh

    async def _store_merged(self, samples: Samples) -> Mask:
        # One microsecond wider, because samples that only touch are merged too.
        reach = {
            name: (int(samples.beg[span.start]) - 1, int(samples.end[span].max()) + 1)
            for name, span in samples.spans()
        }
        found = []
        for level in LEVELS:
            wanted = {
                name: buckets_overlapping(level, *times)
                for name, times in reach.items()
                if self.directory[name].levels >> level & 1
            }
            if wanted:
                found.append(await self.finder.real(level, wanted))
        stored = Samples.join([rows.samples for rows in found])
        merge = await asyncio.to_thread(duplicates.merge, samples, stored)
        marks = np.split(
            merge.superseded, np.cumsum([len(rows.samples) for rows in found], dtype=int)
        )
        await self.remove(list(zip(found, marks, strict=False)))
        await self._add(merge.added.sorted())
        return merge.fresh

    async def _add(self, samples: Samples) -> None:
        if not len(samples):
            return
        prepared = self._guess
        if prepared is None or not prepared.is_of(samples):
            prepared = await asyncio.to_thread(Prepared.of, self.vehicle, samples)
        names = samples.names
        spans = np.array([(self.directory[name].first, self.directory[name].end) for name in names])

        def derive() -> list[tuple[int, list[Any], Cells]]:
            self._count(samples)
            return [
                (level, *cells.split_new(self.vehicle, names, level, summed, spans))
                for level, summed in prepared.cells
            ]

        # The server inserts the real rows while we make the synthetic ones.
        work: list[Any] = [self._insert(prepared.rows), asyncio.to_thread(derive)]
        _, derived = await run_together(*work)
        for level, new, others in derived:
            if new:
                await self.database[SYN[level]].insert_many(new, session=self.session)
            if len(others):
                await cells.add(self.finder, names, level, others, spans)
        self.changed.append(samples)

    async def _insert(self, rows: list[tuple[int, list[Any]]]) -> None:
        for level, documents in rows:
            await self.database[REAL[level]].insert_many(documents, session=self.session)

    def _count(self, samples: Samples) -> None:
        starts = run_starts(samples.chn)
        for (name, span), end, levels, kinds in zip(
            samples.spans(),
            np.maximum.reduceat(samples.end, starts).tolist(),
            np.bitwise_or.reduceat(1 << real_levels(samples.beg, samples.end), starts).tolist(),
            kinds_of(samples, starts).tolist(),
            strict=True,
        ):
            channel = self.directory.keep(name)
            channel.count += span.stop - span.start
            channel.first = min(channel.first, int(samples.beg[span.start]))
            channel.last = max(channel.last, int(samples.beg[span.stop - 1]))
            if name not in INTERNAL:
                self.lateness = max(self.lateness, channel.latest - int(samples.beg[span.start]))
            channel.latest = int(samples.beg[span.stop - 1])
            channel.end = max(channel.end, end)
            channel.levels |= levels
            channel.kinds |= kinds
