"""Reading derived channels: their sources' samples, and the few around those that count too."""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_runtime.database import Database
from downrange_runtime.tasks import compute
from downrange_telemetry.derived import tree
from downrange_telemetry.derived.evaluation import evaluate
from downrange_telemetry.derived.formulas import Formula, Formulas, sources_of, stored_for
from downrange_telemetry.journal import Extents
from downrange_telemetry.neighbours import Lookup, Neighbours
from downrange_telemetry.samples import Samples
from downrange_telemetry.windows import Windows

_NONE = Samples.empty()
_LIVE_WEIGHT = 500_000
_SEARCHED = 1, 16, 256, 4_096
"""So many times as many samples of each source are tried in turn, where those give no value."""


def by_name(samples: Samples, names: Collection[str] | None = None) -> dict[str, Samples]:
    spans = samples.spans() if names is None or names else ()
    return {name: samples[span] for name, span in spans if names is None or name in names}


async def derive(
    database: Database, vehicle: int, formulas: Sequence[Formula], stored: Samples
) -> Samples:
    """Their samples that begin where `stored` does, which has all of their sources' there."""
    names = sources_of(formulas)
    own = by_name(stored, names)
    if not (formulas := [e for e in formulas if any(name in own for name in e.sources)]):
        return _NONE
    low = min(int(each.beg[0]) for each in own.values())
    high = max(int(each.beg[-1]) for each in own.values()) + 1
    if any(each.combines or each.reach_us for each in formulas):
        async with Neighbours.open(database, vehicle, names) as store:
            own = await _with_margins(store, formulas, own, low, high)
    return await _evaluate(formulas, own, low, high)


async def _evaluate(
    formulas: Sequence[Formula], sources: Mapping[str, Samples], low: int, high: int
) -> Samples:
    def work() -> Samples:
        made = (evaluate(each.name, each.node, sources) for each in formulas)
        return Samples.join([each[each.beginning(low, high)] for each in made])

    count = sum(len(sources.get(name, ())) + 100 for each in formulas for name in each.sources)
    return await compute(count < 10_000, work)


async def _with_margins(
    store: Neighbours, formulas: Iterable[Formula], own: Mapping[str, Samples], low: int, high: int
) -> dict[str, Samples]:
    """Also what their windows reach back to, what holds at the start, and what ends the last."""
    since: dict[str, int] = {}
    held = sources_of(each for each in formulas if each.combines)
    for each in formulas:
        await _reach_back(store, each.node, low, each.combines, since)
    warm = await store.between({name: range(at, low) for name, at in since.items() if at < low})
    at_start = {name for name, each in own.items() if each.beg[0] == since.get(name)}
    before = await store.find([Lookup(name, since[name]) for name in held - at_start])
    after = await store.find([Lookup(name, high - 1, -1) for name in held])
    parts = by_name(before), by_name(warm), own, by_name(after)
    return {
        name: Samples.join([part[name].only(name) for part in parts if name in part])
        for name in since
    }


async def _reach_back(
    store: Neighbours, node: tree.Node, time: int, may_hold: bool, since: dict[str, int]
) -> None:
    """Note from when each source's samples count for the node's values from this time on."""
    for part in tree.operands(node):
        if isinstance(part, tree.Source):
            since[part.name] = min(time, since.get(part.name, time))
            continue
        start = time
        if may_hold:
            # The value that holds at that time began earlier, and so did its window.
            names = {each.name for each in tree.sources_in(part)}
            last = await store.find([Lookup(name, time) for name in names])
            start = int(last.beg.max()) if len(last) else time
        await _reach_back(store, part.argument, start - part.window_us, may_hold, since)


async def read(
    windows: Windows, formulas: Formulas, begin: int, end: int
) -> AsyncIterator[Samples]:
    """As `Windows.read`, where names may be those of derived channels. Without any, all are."""
    names = windows.names
    chosen = [each for name, each in formulas.items() if names is None or name in names]
    wanted = None if names is None else stored_for(formulas, names)
    async for _, stored in replace(windows, names=wanted).read(begin, end):
        if chosen:
            made = await derive(windows.database, windows.vehicle, chosen, stored)
            stored = Samples.join([stored[stored.among(set(names or stored.names))], made])
        if len(stored):
            yield stored


async def following(
    database: Database, vehicle: int, formulas: Collection[Formula], live: Samples
) -> AsyncIterator[Samples]:
    """The samples that take a value from these, which are sorted and have just been stored."""
    own = by_name(live, sources_of(formulas))
    whole, others = list[Formula](), list[Formula]()
    for each in formulas:
        starts = {int(own[name].beg[0]) if name in own else None for name in each.sources}
        if starts != {None}:
            # Sources that come in one packet need nothing from the store.
            (whole if len(starts) == 1 and not each.reach_us else others).append(each)
    if whole:
        yield await _evaluate(whole, own, int(live.beg.min()), int(live.beg.max()) + 1)
    if not others:
        return
    new, end = live[live.among(sources_of(others))], -MAX_TIME_US
    windows = Windows(database, vehicle, {each.name for each in others}, _LIVE_WEIGHT)
    # One sample from a broken clock must not have all history read.
    for first, last in Extents.of(new).spans:
        begin = max(first, end)
        end = max(begin, last + 1, int(new.end[new.beginning(first, last + 1)].max()))
        async for samples in read(windows, {each.name: each for each in others}, begin, end):
            yield samples


async def changed_until(store: Neighbours, formula: Formula, name: str, last: int) -> int:
    """The last time at which its values depend on a source's samples up to this one."""
    windows = sum(isinstance(each, tree.OverTime) for each in tree.walk(formula.node))
    names = [name]
    for _ in range(1 + windows if formula.combines else 0):
        holding = await store.find([Lookup(each, last + 1) for each in names])
        last = max(last, int(holding.end.max(initial=last)) - 1)
        if names != formula.sources:
            last, names = last + formula.reach_us, formula.sources
    return last if formula.combines else last + formula.reach_us


async def near(database: Database, vehicle: int, formula: Formula, lookup: Lookup) -> Samples:
    """As `Neighbours.find`, but it gives up where its sources have long had no value together."""
    async with Neighbours.open(database, vehicle, formula.sources) as store:
        return await _near(store, formula, lookup)


async def _near(store: Neighbours, formula: Formula, lookup: Lookup) -> Samples:
    way, time = (-1 if lookup.samples > 0 else 1), lookup.time
    found = Samples.empty([formula.name])
    for factor in _SEARCHED:
        count = lookup.samples * factor
        own = by_name(await store.find([Lookup(name, time, count) for name in formula.sources]))
        if way < 0 and len(own) == len(formula.sources):
            # No value can begin after a source has ended.
            time = min(time, *(int(max(e.end[-1], e.beg[-1] + 1)) for e in own.values()))
            low = min(time, max(int(each.beg[0]) for each in own.values()))
            low, high, time = low, time, low
        elif way > 0 and own:
            high = min(int(each.beg[-1]) for each in own.values()) + 1
            low, time = time + 1, high - 1
        else:
            break
        own = by_name(await store.between(dict.fromkeys(formula.sources, range(low, high))))
        own = await _with_margins(store, [formula], own, low, high)
        found = Samples.join([found, await _evaluate([formula], own, low, high)]).distinct()
        if lookup.pick(found.beg)[1]:
            break
    return found[lookup.pick(found.beg)[0]]


async def newest(
    database: Database, vehicle: int, formula: Formula, latest: Mapping[str, Samples]
) -> Samples:
    """Its current value, from those of its sources."""
    own = {name: latest[name] for name in formula.sources}
    if not formula.reach_us and len(made := evaluate(formula.name, formula.node, own)):
        return made[np.array([-1])]
    time = max(int(each.beg[0]) for each in own.values())
    return await near(database, vehicle, formula, Lookup(formula.name, time + 1))
