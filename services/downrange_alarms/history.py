"""The stored samples that it takes to judge others: contexts, and where a change starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from downrange_runtime.database import Database
from downrange_telemetry.alarms.judging import Judge, Lookback
from downrange_telemetry.derived.formulas import Formulas
from downrange_telemetry.derived.reading import near
from downrange_telemetry.neighbours import Lookup, Neighbours
from downrange_telemetry.samples import Samples

# The server keeps a snapshot for seconds only.
_IN_A_SNAPSHOT = 1_000


@dataclass
class History:
    database: Database
    vehicle: int
    judge: Judge
    formulas: Formulas = field(default_factory=dict)
    tails: dict[str, Samples] = field(default_factory=dict)
    """The newest samples of channels that rules look back on, to spare live data the lookup."""

    async def look_up(self, lookups: Sequence[Lookup]) -> Samples:
        """Sorted."""
        found = [
            await near(self.database, self.vehicle, self.formulas[each.name], each)
            for each in lookups
            if each.name in self.formulas
        ]
        lookups = [each for each in lookups if each.name not in self.formulas]
        for start in range(0, len(lookups), _IN_A_SNAPSHOT):
            some = lookups[start : start + _IN_A_SNAPSHOT]
            async with Neighbours.open(
                self.database, self.vehicle, {e.name for e in some}
            ) as store:
                found.append(await store.find(some))
        return Samples.join(found).distinct()

    async def around(self, samples: Samples) -> Samples:
        """For sorted samples, among which no channel lacks any between its first and its last."""
        return await self.look_up([each for own in self._lookups(samples).values() for each in own])

    async def around_live(self, samples: Samples) -> Samples:
        """The same, for the samples that follow those of the last call."""
        lookups, known, missing = self._lookups(samples), [], []
        for name, own in lookups.items():
            tail = self.tails.get(name)
            if tail is not None and (tail.beg < min(each.time for each in own)).all():
                known.append(tail)
            else:
                missing += own
        earlier = Samples.join([*known, await self.look_up(missing)]).sorted()
        await self._remember(samples, earlier, {each.name for each in missing})
        return earlier

    def _lookups(self, samples: Samples) -> dict[str, list[Lookup]]:
        if not (lookbacks := self.judge.lookbacks(samples.names)):
            return {}
        own = {name: span for name, span in samples.spans() if name in lookbacks}
        times = samples.beg[samples.among(set(self.judge.intricate(samples.names)))]
        if not len(times):
            return {}
        first, last, found = int(times.min()), int(times.max()), {}
        for name, (count, span_us, is_context) in lookbacks.items():
            begs = samples.beg[own.get(name, slice(0))]
            found[name] = [Lookup(name, int(begs[0]), count, span_us)] if len(begs) else []
            for time in {first, last} if is_context else ():
                if not (len(begs) and begs[0] <= time <= begs[-1]):
                    found[name].append(Lookup(name, time + 1))
        return {name: each for name, each in found.items() if each}

    async def _remember(self, samples: Samples, earlier: Samples, looked_up: set[str]) -> None:
        if not (self.tails or looked_up):
            return
        before, now = dict(earlier.spans()), dict(samples.spans())
        lookbacks = self.judge.lookbacks(samples.names)
        for name in now.keys() & (self.tails.keys() | looked_up):
            old = earlier[before.get(name, slice(0))].only(name)
            own = samples[now[name]].only(name)
            tail = Samples.join([old[old.beg < own.beg[0]], own])
            count, span_us, _ = lookbacks.get(name, Lookback(1))
            older = int(np.count_nonzero(tail.beg <= tail.beg[-1] - span_us))
            self.tails[name] = tail[max(0, older - count) :].compacted()
        # A context that came in an earlier commit is known only if nothing has followed it.
        if absent := looked_up - now.keys():
            async with Neighbours.open(self.database, self.vehicle, absent) as store:
                for name in absent:
                    tail = earlier[before.get(name, slice(0))].only(name)
                    channel = store.directory[name]
                    if not channel.count or channel.last in tail.beg[-1:]:
                        self.tails[name] = tail[-1:].compacted()
