"""One transaction's changes to a vehicle's real rows, with all that is derived from them."""

import asyncio
from collections.abc import Sequence
from functools import partial

import numpy as np

from downrange_formats.limits import INTERNAL, SCHEMA
from downrange_ingest.rules import duplicates
from downrange_ingest.rules.outline import Outline
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.storage import cells
from downrange_ingest.storage.real import insert, rewrite
from downrange_runtime.database import Database, Session
from downrange_telemetry.channels import Directory
from downrange_telemetry.layout import BUCKET_US, LEVELS, Mask, buckets_overlapping
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import RowFinder, Wanted, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts


class Edit:
    def __init__(
        self, database: Database, vehicle: int, session: Session, guess: Prepared | None
    ) -> None:
        self._guess = guess
        self.database, self.vehicle, self.session = database, vehicle, session
        self.finder = RowFinder(database, vehicle, session)
        self.directory = Directory(database, vehicle, session)
        self.lateness = 0
        self.changed: list[Outline] = []
        """Every sample that was added or removed."""
        self.shared: set[tuple[int, int]] = set()
        """The levels and buckets in which a new row may have joined a stored one."""
        self._occupied: set[tuple[int, int]] = set()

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
                await rewrite(self.finder, rows, np.isin(rows.row, rows.row[marked]), ~marked)
                gone.append(rows.samples[marked])
        removed = Samples.join(gone).sorted()
        outline = Outline.of(removed)
        for each in outline.channels:
            self.directory.keep(each.name).count -= each.samples
        await cells.refresh(self.finder, removed, self.directory.__getitem__)
        self.changed.append(outline)
        return removed

    async def _store_plain(self, samples: Samples) -> Mask:
        # Most data is later than all that is stored, and then there is nothing to look up.
        channels = [self.directory[name] for name in samples.names]
        first, last, levels = np.array([(c.first, c.last, c.levels) for c in channels]).T
        starts = run_starts(samples.chn)
        doubtful = samples[:0]
        if (samples.beg[starts] <= last[samples.chn[starts]]).any():
            chn, beg = samples.chn, samples.beg
            doubtful = samples[(beg >= first[chn]) & (beg <= last[chn])]
        stored = []
        for level in LEVELS if len(doubtful) else ():
            held = doubtful[(levels >> level & 1).astype(bool)[doubtful.chn]]
            if len(held):
                bucket = held.beg // BUCKET_US[level]
                wanted = wanted_ranges(held.names, held.chn, bucket, bucket)
                stored.append((await self._look_up(level, wanted)).samples)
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
                found.append(await self._look_up(level, wanted))
        stored = Samples.join([rows.samples for rows in found])
        merge = await asyncio.to_thread(duplicates.merge, samples, stored)
        marks = np.split(
            merge.superseded, np.cumsum([len(rows.samples) for rows in found], dtype=int)
        )
        await self.remove(list(zip(found, marks, strict=False)))
        await self._add(merge.added.sorted())
        return merge.fresh

    async def _look_up(self, level: int, wanted: Wanted) -> Rows:
        rows = await self.finder.real(level, wanted)
        found = np.unique(rows.samples.beg // BUCKET_US[level]).tolist()
        self._occupied.update((level, bucket) for bucket in found)
        return rows

    async def _add(self, samples: Samples) -> None:
        if not len(samples):
            return
        prepared = self._guess
        if prepared is None or prepared.samples is not samples:
            prepared = await asyncio.to_thread(Prepared.of, self.vehicle, samples)
        channels = [self.directory[name] for name in samples.names]
        # What was not looked up lies beyond its channel's bounds, and can only meet the rows there.
        for levels, first, last in {(c.levels, c.first, c.last) for c in channels}:
            for level in (level for level in LEVELS if levels >> level & 1):
                self._occupied.update((level, time // BUCKET_US[level]) for time in (first, last))
        self.shared |= self._occupied & prepared.outline.buckets
        spans = np.array([(each.first, each.end) for each in channels])
        inserting = partial(insert, self.finder, prepared.rows)
        await cells.add(self.finder, samples.names, prepared.cells, spans, meanwhile=inserting)
        self._count(prepared.outline)
        self.changed.append(prepared.outline)

    def _count(self, outline: Outline) -> None:
        for added in outline.channels:
            channel = self.directory.keep(added.name)
            channel.count += added.samples
            channel.first = min(channel.first, added.first)
            channel.last = max(channel.last, added.last)
            if added.name not in INTERNAL:
                self.lateness = max(self.lateness, channel.latest - added.first)
            channel.latest = added.last
            channel.end = max(channel.end, added.end)
            channel.levels |= added.levels
            channel.kinds |= added.kinds
