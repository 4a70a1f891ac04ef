"""Checking one vehicle's new samples against its limits, and putting the result on its board."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from downrange.alarm_messages import Kind
from downrange_alarms.derived import Marks, limited, with_derived
from downrange_alarms.history import History
from downrange_alarms.rules import recorded
from downrange_alarms.rules.alarm import Alarm
from downrange_alarms.rules.board import Board, gap_from
from downrange_alarms.rules.events import alarming_events
from downrange_alarms.rules.excursions import Excursions, find_excursions
from downrange_alarms.storage import Storage
from downrange_runtime import metrics
from downrange_runtime.tasks import compute
from downrange_telemetry.alarms.judging import Verdicts
from downrange_telemetry.derived.formulas import stored_for, using
from downrange_telemetry.derived.reading import following, read
from downrange_telemetry.journal import Extents
from downrange_telemetry.latest import read_latest
from downrange_telemetry.neighbours import Lookup, Neighbours
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples, run_heads
from downrange_telemetry.windows import Windows

WINDOW_WEIGHT = 1_000_000

CHECKED = metrics.counter("samples_checked", "Samples checked against their limits.", "data")


@dataclass(frozen=True)
class Checker:
    storage: Storage
    history: History
    board: Board

    async def live(self, samples: Samples) -> None:
        for name, events in alarming_events(samples).items():
            for number in range(len(events)):
                self.board.happen("event", name, events[np.array([number])].worst_of_all())
        if self.history.judge.has_limits and len(samples):
            verdicts = await self._judged(samples, await self.history.around_live(samples))
            await self._take_over(samples, verdicts)
            await compute(len(samples) < LIGHT_NUMBERS, self.board.follow, samples, verdicts)
            CHECKED.labels("live").inc(int(np.count_nonzero(verdicts.level >= 0)))

    async def _take_over(self, samples: Samples, verdicts: Verdicts) -> None:
        """A channel that comes in violation may go on with an excursion that a dump has shown."""
        board, heads = self.board, run_heads(samples.chn) & (verdicts.level > 0)
        names = (samples.names[number] for number in samples.chn[heads].tolist())
        firsts = dict(zip(names, samples.beg[heads].tolist(), strict=True))
        firsts = {name: beg for name, beg in firsts.items() if ("limit", name) not in board.live}
        if not (firsts and board.last_id):
            return
        before = await self.history.look_up([Lookup(*each) for each in firsts.items()])
        since = dict(firsts)
        for name, span in before.spans():
            beg, end = int(before.beg[span][-1]), int(before.end[span][-1])
            since[name] = beg if firsts[name] <= gap_from(beg, end) else firsts[name]
        known = await self._known("limit", firsts, min(since.values()), max(firsts.values()))
        for name in firsts.keys() & known.keys():
            recorded.take_over(board, name, since[name], firsts[name], known[name])

    async def _known(
        self, kind: Kind, names: Collection[str], first: int, last: int
    ) -> dict[str, list[Alarm]]:
        known = defaultdict(list)
        for alarm in await self.storage.near(self.board, kind, names, first, last):
            known[alarm.channel].append(alarm)
        return known

    async def derived(self, live: Samples, marks: Marks) -> None:
        """The samples that these give to derived channels."""
        history, board = self.history, self.board
        if not (formulas := using(limited(history), set(live.names))):
            return
        async for samples in following(history.database, history.vehicle, formulas, live):
            is_new = marks.take(samples, board.streaks, board.now_us)
            await self.live(samples[is_new])
            if len(late := samples[~is_new]):
                violates = (await self._judged(late, await history.around(late))).level > 0
                if violates.any():
                    await self.recorded(Extents.of(late[violates]))

    async def reconsider(self, names: set[str]) -> None:
        """After their limits or formulas changed, those recover that no longer violate."""
        if names := names & self.board.streaks.keys():
            history, stored = self.history, stored_for(self.history.formulas, names)
            async with Neighbours.open(history.database, history.vehicle, stored) as store:
                latest = await read_latest(store, names, self.board.now_us, history.formulas)
            samples = latest.samples
            for name in names - set(samples.names):
                self.board.forget(name)
            verdicts = await self._judged(samples, await self.history.around(samples))
            for number in np.flatnonzero(verdicts.level <= 0).tolist():
                self.board.forget(samples.names[number])

    async def recorded_notes(self, notes: Samples) -> None:
        await self._report("event", alarming_events(notes))

    async def recorded(self, extents: Extents) -> None:
        """What is stored there is judged whole, so that an excursion gets its true times."""
        history, judge = self.history, self.history.judge
        extents = await with_derived(history, extents)
        for name in extents.channels.keys() & history.tails.keys():
            del history.tails[name]
        bounds = {name: extents.channels[name] for name in judge.limited(extents.channels)}
        for first, last in extents.spans:
            if own := {n: (a, b) for n, (a, b) in bounds.items() if a <= last and b >= first}:
                begin = max(first, min(low for low, _ in own.values()))
                end = min(last, max(high for _, high in own.values())) + 1
                names = own.keys() | judge.lookbacks(own).keys()
                windows = Windows(history.database, history.vehicle, names, WINDOW_WEIGHT)
                async for samples in read(windows, history.formulas, begin, end):
                    await self._window(samples, own)

    async def _window(self, samples: Samples, bounds: Mapping[str, tuple[int, int]]) -> None:
        verdicts = await self._judged(samples, await self.history.around(samples))
        CHECKED.labels("recorded").inc(int(np.count_nonzero(verdicts.level >= 0)))
        violating = np.unique(samples.chn[verdicts.level > 0]).tolist()
        if not (names := {samples.names[n] for n in violating} & bounds.keys()):
            return
        if lookups := _across_edges(samples, verdicts, names):
            needed = samples[samples.among(names | self.history.judge.lookbacks(names).keys())]
            samples = Samples.join([needed, await self.history.look_up(lookups)]).sorted()
            verdicts = await self._judged(samples, await self.history.around(samples))
        own = {name: bounds[name] for name in names}
        await self._report("limit", await asyncio.to_thread(_excursions, samples, verdicts, own))

    async def _judged(self, samples: Samples, earlier: Samples) -> Verdicts:
        return await compute(len(samples) < LIGHT_NUMBERS, self.history.judge, samples, earlier)

    async def _report(self, kind: Kind, found: Mapping[str, Excursions]) -> None:
        if not found:
            return
        first = min(int(each.first[0]) for each in found.values())
        last = max(int(each.last[-1]) for each in found.values())
        known = await self._known(kind, found.keys(), first, last)
        room = recorded.OPEN_PER_VEHICLE - await self.storage.count_recorded(self.board)
        for name, excursions in sorted(found.items()):
            if kind == "limit":
                self.board.settle_span(name)
            room -= recorded.report(self.board, kind, name, excursions, known[name], room)


def _across_edges(samples: Samples, verdicts: Verdicts, names: set[str]) -> list[Lookup]:
    """An excursion near an edge may go on beyond it, where other commits have stored samples."""
    lookups = []
    for name, span in samples.spans():
        if name in names:
            own, begs = verdicts.of(span), samples.beg[span]
            reach = int(own.persistence.max()) + int(own.recovery.max()) - 1
            if (own.level[:reach] > 0).any():
                lookups.append(Lookup(name, int(begs[0]), reach))
            if (own.level[-reach:] > 0).any():
                lookups.append(Lookup(name, int(begs[-1]), -reach))
    return lookups


def _excursions(
    samples: Samples, verdicts: Verdicts, bounds: Mapping[str, tuple[int, int]]
) -> dict[str, Excursions]:
    """Those that lie at least partly within their channel's bounds."""
    found = {}
    for name, span in samples.spans():
        if name in bounds:
            own, (first, last) = find_excursions(samples[span], verdicts.of(span)), bounds[name]
            if len(own := own[(own.last >= first) & (own.first <= last)]):
                found[name] = own
    return found
