"""Removing the samples that begin in a range, as many as one transaction should take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from downrange_ingest.rules.summary import Summary
from downrange_ingest.storage import bounds, cells, stretches
from downrange_ingest.storage.changeset import Changeset
from downrange_runtime.database import Document
from downrange_telemetry.cold import DamagedError, in_lots
from downrange_telemetry.layout import BUCKET_US, LEVELS, MINUTE_US, SHORT_US, TOP
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import Buckets
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells

CHANNELS_AT_ONCE = 100
SAMPLES_PER_ROW = 50
_STRETCHES_AT_ONCE = 1_000


@dataclass
class Clearing:
    changes: Changeset
    begin: int
    end: int
    room: int
    """How many more rows it may take."""
    gives_up_damaged: bool = False
    """Whether cold samples that cannot be read may go unseen."""
    damaged: int = 0

    async def remove(self, names: Sequence[str]) -> tuple[Samples, bool]:
        """What was removed, and whether that was all."""
        changes, directory = self.changes, self.changes.directory
        names = [
            n for n in names if directory[n].first < self.end and directory[n].last >= self.begin
        ]
        await self.settle(names)
        cold, is_all = await self.cut_cold(names)
        found, is_all = await self.find(names, LEVELS) if is_all else ([], False)
        marked = [(rows, rows.samples.beginning(self.begin, self.end)) for rows in found]
        removed = await changes.remove(marked, cold)
        if is_all:
            # Any other still has its first sample and its last.
            edges = [
                c
                for c in map(directory.__getitem__, names)
                if c.first >= self.begin or c.last < self.end
            ]
            outlasting = [
                e.name for e in Summary.of(removed).channels if e.end >= directory[e.name].end
            ]
            await bounds.narrow(changes, {*(each.name for each in edges), *outlasting})
        return removed, is_all

    async def settle(self, names: Sequence[str]) -> None:
        if await self.changes.settle(names):
            self.room = max(1, self.room - len(LEVELS) * len(names))

    async def cut_cold(self, names: Sequence[str]) -> tuple[Samples, bool]:
        finder, directory = self.changes.finder, self.changes.directory
        spans = {name: (self.begin, self.end) for name in names if directory[name].cold}
        found = await finder.cold.stretches(spans, self.begin, self.end, _STRETCHES_AT_ONCE)
        if not (lot := next(in_lots(found, self.room * SAMPLES_PER_ROW), [])):
            return Samples.empty(), True
        is_all = len(lot) == len(found) < _STRETCHES_AT_ONCE
        if self.gives_up_damaged:
            lot = await self._without_damaged(lot)
        samples = await stretches.cut(finder, lot, spans)
        self.room = max(int(is_all), self.room - len(samples) // SAMPLES_PER_ROW)
        return samples, is_all

    async def find(self, names: Sequence[str], levels: range) -> tuple[list[Rows], bool]:
        # Rows inside the range go whole, so taking a few at a time comes to an end. Those in
        # the buckets at its edges may stay, and are taken last and all at once.
        inside: dict[int, Buckets] = {}
        edges: dict[int, Buckets] = {}
        for level in levels:
            first, last = self.begin // BUCKET_US[level], (self.end - 1) // BUCKET_US[level]
            edges[level] = range(first, last + 1) if level == TOP else (first, last)
            if level != TOP and last - first > 1:
                inside[level] = range(first + 1, last)
        found = []
        for places in inside, edges:
            for level, buckets in places.items():
                held = [name for name in names if self.changes.directory[name].levels >> level & 1]
                limit = self.room if places is inside else 0
                rows = await self.changes.finder.real(level, dict.fromkeys(held, buckets), limit)
                found.append(rows)
                self.room -= len(rows.ids)
                if limit and self.room <= 0:
                    return found, False
        return found, True

    async def _without_damaged(self, lot: list[Document]) -> list[Document]:
        """Those that lie wholly in the range are dropped, and their minutes summed anew."""
        changes, sound, damaged = self.changes, [], []
        try:
            await changes.finder.cold.read(lot)
        except DamagedError:
            pass
        else:
            return lot
        for each in lot:
            try:
                await changes.finder.cold.read([each])
                sound.append(each)
            except DamagedError:
                if each["first"] < self.begin or each["last"] >= self.end:
                    raise
                damaged.append(each)
        await stretches.exchange(changes.finder, damaged, [])
        for each in damaged:
            name, first, last = each["chn"], each["first"], each["last"]
            changes.discount(Samples.of([name], [2], [first, last], [first, last], [0, 0]))
            changes.directory.keep(name).count -= each["count"] - 2
            self.damaged += each["count"]
            index = np.arange(first // MINUTE_US, (last + SHORT_US) // MINUTE_US + 1)
            places = cells.upwards(Cells.blank(np.zeros(len(index)), index))
            frozen = changes.known.standing.frozen_spans
            await cells.refresh(
                changes.finder, places, [name], changes.directory.__getitem__, frozen
            )
        return sound
