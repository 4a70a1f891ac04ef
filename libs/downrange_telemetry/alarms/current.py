"""Current values with their levels, and the limits that hold now."""

import asyncio
import math
from collections.abc import Collection
from typing import Any, cast

import numpy as np

from downrange import alarm_messages as m
from downrange.wire import value_to_json
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL, MAX_TIME_US
from downrange_formats.monitoring import LEVELS, Limits, Range, Rule
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.alarms.judging import Judge, View
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.derived.formulas import Formulas, stored_for
from downrange_telemetry.latest import Latest, read_latest
from downrange_telemetry.neighbours import Lookup, Neighbours
from downrange_telemetry.samples import Samples

_NAMES = (*LEVELS, None)
"""By level, where `NO_LEVEL` counts from the end."""


async def current_values(
    formulary: Formulary, vehicle: int, judge: Judge, asked: Collection[str], now_us: int
) -> list[m.Current]:
    """Of these channels, or without any, of all."""
    database, formulas = formulary.database, await formulary.of(vehicle)
    units = asyncio.ensure_future(_units(database, vehicle, asked))
    try:
        wanted = [*stored_for(formulas, asked), *judge.lookbacks(asked)] if asked else None
        async with Neighbours.open(database, vehicle, wanted) as store:
            await _require_known(store.directory, vehicle, asked, formulas)
            names = asked or (store.directory.entries.keys() | formulas.keys()) - INTERNAL
            latest = await read_latest(store, set(names), now_us, formulas)
            earlier = await _earlier(store, judge, latest.samples)
        levels = judge(latest.samples, earlier).level.tolist()
        own_units = {name: each.units for name, each in formulas.items()}
        return _described(latest, levels, judge.book, own_units | await units, now_us)
    finally:
        units.cancel()


async def _require_known(
    directory: Directory, vehicle: int, asked: Collection[str], formulas: Formulas
) -> None:
    if unknown := [n for n in asked if n not in directory.entries and n not in formulas]:
        await directory.load()
        near = suggest(unknown[0], (directory.entries.keys() | formulas.keys()) - INTERNAL)
        raise RefusedError(
            f"Vehicle {vehicle} has no channel {quote(unknown[0], 300)}{near}.", code="not_found"
        )


async def _earlier(store: Neighbours, judge: Judge, latest: Samples) -> Samples:
    """What changes are measured from, and each context as it was at its channel's sample."""
    times = dict(zip(latest.names, latest.beg.tolist(), strict=True))
    wanted = set()
    for name in judge.intricate(times):
        for other, (count, span_us, _) in judge.lookbacks([name]).items():
            if other == name:
                wanted.add(Lookup(name, times[name], count, span_us))
            elif times.get(other, MAX_TIME_US) > times[name]:
                wanted.add(Lookup(other, times[name] + 1))
    return await store.find(wanted)


async def _units(database: Database, vehicle: int, names: Collection[str]) -> dict[str, Any]:
    query: Document = {"veh": vehicle} | ({"chn": {"$in": list(names)}} if names else {})
    pipeline: list[Document] = [
        {"$match": query},
        {"$project": {"chn": 1, "units": {"$ifNull": ["$declared.units", "$inferred.units"]}}},
        {"$match": {"units": {"$type": "string"}}},
        # Grouped, they take a tenth of the time to decode.
        {"$group": {"_id": "$units", "names": {"$push": "$chn"}}},
    ]
    found = await database["schemas"].aggregate(pipeline).to_list(None)
    return {name: each["_id"] for each in found for name in each["names"]}


def _described(
    latest: Latest, levels: list[int], book: Book, units: dict[str, Any], now_us: int
) -> list[m.Current]:
    samples, found = latest.samples, list[Any]()
    view, silent = View(samples), np.maximum(now_us - latest.heard, 0)
    columns = (each.tolist() for each in (samples.beg, samples.end, silent, latest.stale_after))
    rows = zip(samples.names, samples.values(), levels, *columns, strict=True)
    for place, (name, value, level, beg, end, silent_us, stale_after) in enumerate(rows):
        said, limits = book.channels.get(name), book.get(name)
        stale_after = (said and said["stale_after"]) or stale_after
        entry = {
            "name": name,
            "beg": beg,
            "end": end,
            "val": value,
            "units": units.get(name),
            "level": _NAMES[level],
            "valid": not (limits and limits.valid) or view.is_valid(limits, place),
            "stale": silent_us > stale_after,
            "stale_after": stale_after,
            "silent": silent_us,
        }
        is_plain = type(value) in (int, str) or (type(value) is float and math.isfinite(value))
        found.append(entry if is_plain else entry | value_to_json(value))
    return found


async def limits_in_force(
    database: Database, vehicle: int, book: Book, asked: Collection[str], now_us: int
) -> m.AllLimits:
    names = sorted(set(asked) or book.named.keys() | book.channels.keys())
    listed = {n: book.get(n) or Limits() for n in names if book.get(n) or n in book.channels}
    others = {name for each in listed.values() if each.contexts for name in each.depends_on}
    now = Samples.of([""], [1], [MAX_TIME_US], [MAX_TIME_US], [0])
    if others:
        async with Neighbours.open(database, vehicle, others) as store:
            now = Samples.join([(await read_latest(store, others, now_us)).samples, now])
    view, at = View(now), np.array([len(now) - 1])

    def rule_now(limits: Limits) -> Rule | None:
        if not limits.contexts:
            return limits.default
        return next((rule for rule, _ in view.by_rule(limits, at)), None)

    links = [
        {"link": name} | {key: said[key] for key in ("level", "after", "set_by", "set_at")}
        for name, said in sorted(book.links.items())
    ]
    return {
        "limits": [
            _entry(name, each, rule_now(each), book.channels.get(name, {}))
            for name, each in listed.items()
        ],
        "links": cast(list[m.LinkLimit], links),
        "warnings": book.declared.warnings,
    }


def _entry(name: str, limits: Limits, rule: Rule | None, said: Document) -> m.Limits:
    rule = rule or Rule()
    return {
        "channel": name,
        "source": "user" if said else "definition",
        "ranges": [_range(each) for each in rule.ranges],
        "states": {state: LEVELS[level] for state, level in rule.states},
        "other_states": None if rule.other_states is None else LEVELS[rule.other_states],
        "simple": not (limits.contexts or rule.conditions or rule.change),
        "rules": limits.in_words(),
        "persistence": rule.persistence,
        "recovery": rule.recovery,
        "stale": said.get("stale"),
        "stale_after": said.get("stale_after"),
        "set_by": said.get("set_by"),
        "set_at": said.get("set_at"),
    }


def _range(each: Range) -> m.Range:
    return {
        "level": LEVELS[each.level],
        "low": each.low if math.isfinite(each.low) else None,
        "high": each.high if math.isfinite(each.high) else None,
        "low_inclusive": each.low_inclusive,
        "high_inclusive": each.high_inclusive,
        "inside": each.inside,
    }
