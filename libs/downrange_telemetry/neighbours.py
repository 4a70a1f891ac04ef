"""The few samples of a channel that come just before or after a time, however far away they are."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, Self

from downrange_formats.limits import MAX_TIME_US
from downrange_runtime.database import Database
from downrange_telemetry import real_rows
from downrange_telemetry.channels import Channel, Directory
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.layout import BUCKET_US, REAL, TOP
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples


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

    async def before(self, name: str, time: int, count: int = 1, span_us: int = 0) -> Samples:
        """Those that begin in the span before the time, and so many before that. Sorted."""
        if self.directory[name].first >= time:
            return Samples.empty([name])
        found = await self._find(name, time - 1, -1, count, span_us)
        return found[max(0, int((found.beg < time - span_us).sum()) - count) :]

    async def after(self, name: str, time: int, count: int = 1) -> Samples:
        if self.directory[name].last <= time:
            return Samples.empty([name])
        return (await self._find(name, time + 1, 1, count, 0))[:count]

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

    async def _find(self, name: str, start: int, way: int, count: int, span_us: int) -> Samples:
        parts = [self.directory.unsettled([name]).only(name)]
        for level in self.directory[name].real_levels():
            key, edge = ("beg", start) if level == TOP else ("buk", start // BUCKET_US[level])
            query = {"veh": self.finder.vehicle, "chn": name}
            rows: Any = self.finder.database[REAL[level]].find(
                query | {key: {"$gte" if way > 0 else "$lte": edge}},
                session=self.finder.session,
                batch_size=4 + count // 20,
            )
            found, place = 0, None
            async for row in rows.sort(key, way):
                # The rows of one bucket are in no order.
                if found >= count and row[key] != place:
                    await rows.close()
                    break
                parts.append(samples := real_rows.decode(level, [row]).samples)
                found += int(((samples.beg - start) * way >= span_us).sum())
                place = row[key]
        parts += await self._cold(name, start, way, count, span_us)
        joined = Samples.join(parts)
        return joined[(joined.beg - start) * way >= 0].canonical().compacted()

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
