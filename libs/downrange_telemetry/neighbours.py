"""The few samples of a channel that come just before or after a time, however far away they are."""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from statistics import median_low
from typing import Any, NamedTuple, Self

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_runtime.database import Database
from downrange_runtime.tasks import compute
from downrange_telemetry import raw_rows, real_rows
from downrange_telemetry.channels import Channel, Directory
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.layout import BUCKET_US, LEVELS, REAL, TOP, Ints
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples

_LIGHT_BYTES = 2**17
_LONGEST_GUESS_US = 60 * 10**6


class Lookup(NamedTuple):
    """Those in the span before a time, and so many before that. If negative, so many after it."""

    name: str
    time: int
    samples: int = 1
    span_us: int = 0

    def pick(self, beg: Ints) -> tuple[slice, bool]:
        """Among sorted times, and whether there were enough."""
        if self.samples < 0:
            start = int(beg.searchsorted(self.time, "right"))
            return slice(start, start - self.samples), start - self.samples <= len(beg)
        older, stop = beg.searchsorted([self.time - self.span_us, self.time]).tolist()
        return slice(max(0, older - self.samples), stop), older >= self.samples


@dataclass(frozen=True, slots=True)
class Neighbours:
    finder: RowFinder
    directory: Directory

    @classmethod
    @asynccontextmanager
    async def open(
        cls, database: Database, vehicle: int, names: Iterable[str] | None
    ) -> AsyncIterator[Self]:
        """One snapshot of these channels, or of all."""
        async with database.snapshot() as session:
            directory = Directory(database, vehicle, session)
            await directory.load(names)
            yield cls(RowFinder(database, vehicle, session), directory)

    async def find(self, lookups: Collection[Lookup]) -> Samples:
        """Sorted, with one sample of each instant.

        Most lie where their channel's period suggests, and one read gives those of all channels.
        """
        if not (lookups := [each for each in lookups if self._may_find(each)]):
            return Samples.empty()
        unsettled = self.directory.unsettled(each.name for each in lookups)
        guesses = {each.name: self._guess(each) for each in lookups}
        near = await self.in_rows(guesses)
        near = Samples.join([near, _within(unsettled, guesses)]).distinct()
        spans, chosen, far = dict(near.spans()), np.zeros(len(near), bool), []
        for each in lookups:
            span = spans.get(each.name, slice(0))
            found, is_enough = each.pick(near.beg[span])
            if is_enough and guesses[each.name] == self._guess(each):
                chosen[span][found] = True
            else:
                far.append(await self._search(each, unsettled[unsettled.among({each.name})]))
        return Samples.join([near[chosen].compacted(), *far]).distinct()

    async def before(self, name: str, time: int) -> Samples:
        return await self.find([Lookup(name, time)])

    async def after(self, name: str, time: int, count: int = 1) -> Samples:
        return await self.find([Lookup(name, time, -count)])

    async def believed(self, channel: Channel, now_us: int) -> Samples:
        """The last sample before those that lie far in the future, if the channel has both.

        A clock that has run there step by step, as a simulator's does, is believed.
        """
        horizon = now_us + FUTURE_US
        if channel.first <= horizon < channel.last:
            found = await self.before(channel.name, horizon + 1)
            following = await self.after(channel.name, horizon)
            if len(found) and len(following) and following.beg[0] - found.beg[0] > FUTURE_US // 2:
                return found
        return Samples.empty([channel.name])

    async def between(self, begins: Mapping[str, range]) -> Samples:
        """All that begin in each channel's range, in canonical order."""
        unsettled = _within(self.directory.unsettled(begins), begins)
        return Samples.join([await self.in_rows(begins), unsettled]).canonical()

    async def in_rows(self, begins: Mapping[str, range]) -> Samples:
        """The settled samples that begin in each channel's range."""
        held = [(name, self.directory[name].levels, own) for name, own in begins.items()]
        parts, levels = [], {each for _, each, _ in held}
        for level in (n for n in LEVELS if any(each >> n & 1 for each in levels)):
            width = BUCKET_US[level]
            buckets = {
                name: range(own.start // width, (own.stop - 1) // width + 1)
                for name, bits, own in held
                if bits >> level & 1
            }
            async with aclosing(self.finder.batches(level, buckets)) as batches:
                async for batch in batches:
                    found = await compute(len(batch) < _LIGHT_BYTES, raw_rows.decode, level, batch)
                    parts.append(_within(found, begins))
        if cold := [name for name in begins if self.directory[name].cold]:
            starts = np.array([begins[name].start for name in cold], np.int64)
            reach = max(len(begins[name]) for name in cold) - 1
            found = await self.finder.cold.around(cold, np.arange(len(cold)), starts, after=reach)
            parts.append(_within(found, begins))
        return Samples.join(parts)

    def _may_find(self, lookup: Lookup) -> bool:
        channel = self.directory[lookup.name]
        return channel.first < lookup.time if lookup.samples > 0 else channel.last > lookup.time

    def _guess(self, lookup: Lookup) -> range:
        channel, (_, time, count, span_us) = self.directory[lookup.name], lookup
        mean = (channel.last - channel.first) // max(1, channel.count - 1)
        period = median_low(channel.steps) if channel.steps else mean
        reach = min(2 * abs(count) * period + 1, _LONGEST_GUESS_US)
        return range(time - span_us - reach, time) if count > 0 else range(time, time + reach + 1)

    async def _search(self, lookup: Lookup, unsettled: Samples) -> Samples:
        (name, time, count, span_us), parts = lookup, [unsettled.only(lookup.name)]
        way = -1 if count > 0 else 1
        for level in self.directory[name].real_levels():
            key, edge = ("beg", time) if level == TOP else ("buk", time // BUCKET_US[level])
            query = {"veh": self.finder.vehicle, "chn": name}
            rows: Any = self.finder.database[REAL[level]].find(
                query | {key: {"$gte" if way > 0 else "$lte": edge}},
                session=self.finder.session,
                batch_size=4 + abs(count) // 20,
            )
            found, place = 0, None
            async for row in rows.sort(key, way):
                # The rows of one bucket are in no order.
                if found >= abs(count) and row[key] != place:
                    await rows.close()
                    break
                parts.append(samples := real_rows.decode(level, [row]).samples)
                found += int(((samples.beg - time) * way > span_us).sum())
                place = row[key]
        parts += await self._cold(name, time + way, way, abs(count), span_us)
        joined = Samples.join(parts).distinct()
        return joined[lookup.pick(joined.beg)[0]].compacted()

    async def _cold(
        self, name: str, start: int, way: int, count: int, span_us: int
    ) -> list[Samples]:
        begin, end = (start, MAX_TIME_US + 1) if way > 0 else (-MAX_TIME_US, start + 1)
        parts: list[Samples] = []
        while self.directory[name].cold and count > 0:
            if not (found := await self.finder.cold.stretches([name], begin, end, 1, way)):
                break
            parts.append(samples := await self.finder.cold.read(found))
            count -= int(((samples.beg - start) * way >= span_us).sum())
            begin, end = (found[0]["last"] + 1, end) if way > 0 else (begin, found[0]["first"])
        return parts


def _within(samples: Samples, begins: Mapping[str, range]) -> Samples:
    own = [begins.get(name, range(0)) for name in samples.names]
    start, stop = np.array([(each.start, each.stop) for each in own], np.int64).reshape(-1, 2).T
    beg = samples.beg
    return samples[(beg >= start[samples.chn]) & (beg < stop[samples.chn])].compacted()
