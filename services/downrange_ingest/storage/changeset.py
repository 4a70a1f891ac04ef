"""One transaction's changes to a vehicle's samples, with all that is derived from them."""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from downrange_formats.limits import INTERNAL, MAX_TIME_US, SCHEMA
from downrange_ingest.rules import duplicates
from downrange_ingest.rules.admitting import refuse_expired
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.rules.summary import Summary
from downrange_ingest.storage import cells, stretches
from downrange_ingest.storage.ahead import next_begin
from downrange_ingest.storage.real import insert, rewrite
from downrange_ingest.storage.transactions import Transaction
from downrange_runtime.database import Database
from downrange_telemetry.channels import Channel
from downrange_telemetry.cold import short
from downrange_telemetry.layout import (
    BUCKET_US,
    LEVELS,
    MINUTE,
    SHORT_US,
    Mask,
    buckets_overlapping,
)
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import RowFinder, Wanted, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.standing import Span
from downrange_telemetry.synthetic import cascade

# More samples than this in one commit are enough for rows.
MOST_APPENDED = 100_000
_LOOKS_AHEAD_AT_ONCE = 100


class Changeset:
    def __init__(
        self,
        database: Database,
        vehicle: int,
        transaction: Transaction,
        guess: Prepared | None = None,
    ) -> None:
        self._guess = guess
        self.database, self.vehicle, self.session = database, vehicle, transaction.session
        self.restate = partial(transaction.restate, database, vehicle)
        self.known, self.directory = transaction.known, transaction.known.directory
        self.finder = RowFinder(database, vehicle, transaction.session)
        self.appended = Samples.empty()
        """What is to go into the head, once all is known of its channels."""
        self.lateness = 0
        self.changed: list[Summary] = []
        """Every sample that was added or removed."""
        self.shared: set[tuple[int, int]] = set()
        """The levels and buckets in which a new row may have joined a stored one."""
        self.conflicts: list[Samples] = []
        """Those that were added at an instant for which their channel had another value."""
        self.keeps_frozen_means = False
        """Set by work that sees to those itself. Otherwise a removal from them is refused."""
        self._occupied: set[tuple[int, int]] = set()

    async def store_live(self, samples: Samples) -> Mask:
        """As `store`, but the channels whose samples need no lookup go to the head."""
        if samples.weight() > MOST_APPENDED:
            return await self.store(samples)
        starts = run_starts(samples.chn)
        counts = np.diff(starts, append=len(samples))
        channels = [self.directory[samples.names[n]] for n in samples.chn[starts].tolist()]
        spans = samples.beg[starts].tolist(), samples.beg[starts + counts - 1].tolist()
        is_plain = np.array(list(map(duplicates.is_append, channels, *spans)), bool).repeat(counts)
        fresh = np.zeros(len(samples), bool)
        if is_plain.any():
            fresh[is_plain] = new = duplicates.find_fresh(samples[is_plain], samples[:0])
            self.appended = samples[is_plain][new]
            self._count(Summary.of(self.appended), self._appending_to)
        if not is_plain.all():
            fresh[~is_plain] = new = await self.store(samples[~is_plain])
            await self._look_ahead([name for name, _ in samples[~is_plain][new].spans()])
        return fresh

    async def store(self, samples: Samples) -> Mask:
        """Add those of the sorted samples that are not stored yet, and say which they are."""
        names = {name for name in samples.names if self.directory[name].merge}
        merged = samples.among(names | {SCHEMA})
        fresh = np.zeros(len(samples), bool)
        for which, store in (merged, self._store_merged), (~merged, self._store_plain):
            if which.any():
                fresh[which] = await store(samples[which])
        return fresh

    async def settle(self, names: Sequence[str]) -> int:
        """Make rows of all that these channels have in the head, and say how many samples."""
        samples = self.directory.unsettled(names)
        if len(samples):
            summary = (await self._write_rows(samples)).summary
            # Only its first row can meet one that an earlier settling made.
            firsts = {(c.levels, c.first) for c in summary.channels}
            self.shared |= summary.buckets & _buckets_at(firsts)
            for each in summary.channels:
                self.directory.keep(each.name).settled = self.directory.head.last
        return len(samples)

    async def save(self, now_us: int) -> None:
        """Write what is for the head, and the directory."""
        if len(self.appended):
            states = {name: self.directory[name].state for name, _ in self.appended.spans()}
            writes = self.directory.append(self.appended, states, self.known.revision, now_us)
            await self.database.write(writes, self.session)
        await self.directory.save(self.known.revision)

    async def remove(self, found: Sequence[tuple[Rows, Mask]], *cold: Samples) -> Samples:
        """Take the marked samples out of their rows, and return them. They must be settled.

        `cold` are further ones, whose stretches have been cut.
        """
        removed = Samples.join([await self.take_out(found), *cold]).sorted()
        frozen = self.known.standing.frozen_spans
        if frozen and not self.keeps_frozen_means:
            own = short(removed[~removed.among(INTERNAL)])
            refuse_expired(frozen, own.beg, np.maximum(own.beg, own.end - 1))
        self.discount(removed)
        coarse = [each for each in cascade(removed) if each[0] >= MINUTE]
        await cells.refresh(self.finder, coarse, removed.names, self.directory.__getitem__, frozen)
        return removed

    async def take_out(self, found: Sequence[tuple[Rows, Mask]]) -> Samples:
        """Of their rows and of the means below a minute. All else goes on counting them."""
        gone = []
        for rows, marked in found:
            if marked.any():
                await rewrite(self.finder, rows, np.isin(rows.row, rows.row[marked]), ~marked)
                gone.append(rows.samples[marked])
        taken = Samples.join(gone).sorted()
        fine = cascade(taken, MINUTE - 1)
        await cells.refresh(self.finder, fine, taken.names, self.directory.__getitem__)
        return taken

    def discount(self, removed: Samples) -> None:
        self.changed.append(summary := Summary.of(removed))
        for each in summary.channels:
            self.directory.keep(each.name).count -= each.samples

    async def thaw(self, spans: Mapping[str, Span], doomed: Samples | None = None) -> Samples:
        """Make rows again of the cold samples that begin in each channel's span.

        Those that equal a `doomed` one are given instead, and must be passed to `remove`.
        """
        cold = {name: span for name, span in spans.items() if self.directory[name].cold}
        samples = await stretches.cut(
            self.finder, await stretches.reaching(self.finder, cold), cold
        )
        stays = np.ones(len(samples), bool)
        if doomed is not None and len(samples):
            stays = await asyncio.to_thread(duplicates.find_fresh, samples, doomed)
        if stays.any():
            prepared = await asyncio.to_thread(Prepared.of, self.vehicle, samples[stays])
            fine = [each for each in prepared.cells if each[0] < MINUTE]
            await self._write_prepared(replace(prepared, cells=fine))
            query = {"veh": self.vehicle, "idx": {"$in": list(prepared.summary.intervals)}}
            await self.database["intervals"].update_many(
                query, {"$unset": {"retired": 1}}, session=self.session
            )
        return samples[np.flatnonzero(~stays)]

    async def _store_plain(self, samples: Samples) -> Mask:
        # Most data is later than all that is stored, and then there is nothing to look up.
        channels = [self.directory[name] for name in samples.names]
        first, last, levels = np.array([(c.first, c.last, c.levels) for c in channels]).T
        starts = run_starts(samples.chn)
        doubtful = samples[:0]
        if (samples.beg[starts] <= last[samples.chn[starts]]).any():
            chn, beg = samples.chn, samples.beg
            doubtful = samples[(beg >= first[chn]) & (beg <= last[chn])]
        stored = [self.directory.unsettled(samples.names)] if len(doubtful) else []
        for level in LEVELS if len(doubtful) else ():
            held = doubtful[(levels >> level & 1).astype(bool)[doubtful.chn]]
            if len(held):
                bucket = held.beg // BUCKET_US[level]
                wanted = wanted_ranges(held.names, held.chn, bucket, bucket)
                stored.append((await self._look_up(level, wanted)).samples)
        if len(cold := doubtful[doubtful.among({each.name for each in channels if each.cold})]):
            stored.append(await self.finder.cold.around(cold.names, cold.chn, cold.beg))
        known = Samples.join(stored)
        fresh = await asyncio.to_thread(duplicates.find_fresh, samples, known)
        if len(known) and fresh.any():
            new = samples[fresh & ~samples.among(INTERNAL)]
            self.conflicts.append(new[duplicates.same_instant(new, known) >= 0])
        await self._add(samples[fresh])
        return fresh

    async def _store_merged(self, samples: Samples) -> Mask:
        # One microsecond wider, because samples that only touch are merged too.
        reach = {
            name: (int(samples.beg[span.start]) - 1, int(samples.end[span].max()) + 1)
            for name, span in samples.spans()
        }
        await self.settle(list(reach))
        await self.thaw({name: (begin - SHORT_US, end) for name, (begin, end) in reach.items()})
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
        channels = [self.directory[name] for name in samples.names]
        # What was not looked up lies beyond its channel's bounds, and can only meet the rows there.
        edges = {(c.levels, time) for c in channels for time in (c.first, c.last)}
        summary = (await self._write_rows(samples)).summary
        self._occupied |= _buckets_at(edges)
        self.shared |= self._occupied & summary.buckets
        self._count(summary, self._adding_to)

    async def _write_rows(self, samples: Samples) -> Prepared:
        prepared = self._guess
        if prepared is None or prepared.samples is not samples:
            prepared = await asyncio.to_thread(Prepared.of, self.vehicle, samples)
        await self._write_prepared(prepared)
        return prepared

    async def _write_prepared(self, prepared: Prepared) -> None:
        names = prepared.samples.names
        spans = np.array([(self.directory[n].first, self.directory[n].end) for n in names])
        inserting = partial(insert, self.finder, prepared.rows)
        await cells.add(self.finder, names, prepared.cells, spans, meanwhile=inserting)

    async def _look_ahead(self, names: Sequence[str]) -> None:
        channels = map(self.directory.__getitem__, names)
        behind = [
            c for c in channels if c.latest < c.last and not c.merge and c.name not in INTERNAL
        ]
        for each in behind[:_LOOKS_AHEAD_AT_ONCE]:
            each.ahead = await next_begin(self.finder, each, self.directory.unsettled([each.name]))

    def _appending_to(self, name: str) -> Channel:
        return self.directory.entries.get(name) or self.directory.keep(name)

    def _adding_to(self, name: str) -> Channel:
        channel = self.directory.keep(name)
        channel.ahead = -MAX_TIME_US
        return channel

    def _count(self, summary: Summary, entry: Callable[[str], Channel]) -> None:
        self.changed.append(summary)
        for added in summary.channels:
            channel = entry(added.name)
            channel.count += added.samples
            channel.first = min(channel.first, added.first)
            channel.last = max(channel.last, added.last)
            if added.name not in INTERNAL:
                self.lateness = max(self.lateness, channel.latest - added.first)
            channel.latest = added.last
            channel.end = max(channel.end, added.end)
            channel.levels |= added.levels
            channel.kinds |= added.kinds


def _buckets_at(places: Iterable[tuple[int, int]]) -> set[tuple[int, int]]:
    """For each time, its bucket at each level of a set of levels."""
    return {
        (level, time // BUCKET_US[level])
        for levels, time in places
        for level in LEVELS
        if levels >> level & 1
    }
