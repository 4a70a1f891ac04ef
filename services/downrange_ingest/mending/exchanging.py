"""Putting what packets give now in the place of what they gave before, inside a transaction."""

import asyncio
from dataclasses import replace
from statistics import median_low

import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_ingest.rules.admitting import refuse_expired
from downrange_ingest.rules.duplicates import find_fresh, merge, same_instant
from downrange_ingest.rules.ends import DEFAULT_PERIOD_US, infer_ends
from downrange_ingest.storage import bounds
from downrange_ingest.storage.changeset import Changeset
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import BUCKET_US, LEVELS, SHORT_US, buckets_overlapping
from downrange_telemetry.rows import wanted_ranges
from downrange_telemetry.samples import NO_END, Samples
from downrange_telemetry.values import OBJECT, TEXT, identities


def difference(samples: Samples, others: Samples) -> Samples:
    """Those of the sorted samples, each once, whose channel, begin and value no other has."""
    return samples[find_fresh(samples, others)] if len(samples) else samples


def of_changed_channels(old: Samples, new: Samples) -> tuple[Samples, Samples]:
    """Of sorted samples. Most corrections leave most channels alone, and those need no lookup."""
    spans = dict(old.spans())
    same = {n for n, span in new.spans() if n in spans and _are_equal(old[spans[n]], new[span])}
    return old[~old.among(same)], new[~new.among(same)]


def _are_equal(a: Samples, b: Samples) -> bool:
    if not all(np.array_equal(getattr(a, n), getattr(b, n)) for n in ("beg", "end", "kind")):
        return False
    if (a.kind < TEXT).all():
        return np.array_equal(a.bits, b.bits)
    return not (a.kind == OBJECT).any() and a.values() == b.values()


async def exchange(
    changes: Changeset, old: Samples, new: Samples, knows_edits: bool
) -> tuple[Samples, Samples]:
    """Of sorted samples. Gives those that were removed, and those that were added.

    A log from before the ledger does not know of replaces. There, a sample that is no longer
    stored is taken to have been replaced, and gets no successor.
    """
    directory = changes.directory
    beg = new.beg[~new.among(INTERNAL)]
    refuse_expired(changes.known.standing.expired_spans, beg, beg)
    gone = await asyncio.to_thread(difference, old, new)
    is_merged = gone.among({name for name in gone.names if directory[name].merge})
    merged = {name for name, _ in gone[is_merged].spans()}
    removed = await _remove(changes, gone[~is_merged])
    if merged:
        removed = Samples.join([removed, await _cut(changes, old[old.among(merged)])]).sorted()
    if not knows_edits and len(new):
        is_owed = (same_instant(new, old) < 0) | (same_instant(new, removed) >= 0)
        new = new[is_owed | new.among(merged)]
    if len(new):
        ended, steps = await asyncio.to_thread(infer_ends, new, lambda n: _unlinked(directory[n]))
        # A corrected value lasts as long as the wrong one did.
        inferred, heir = new.end == NO_END, np.full(len(new), -1)
        if len(removed):
            heir = np.where(inferred & ~new.among(merged), same_instant(new, removed), -1)
            ended = replace(ended, end=np.where(heir >= 0, removed.end[heir], ended.end))
        ended = await bounds.end_at_stored(changes, ended, inferred & (heir < 0))
        new = ended[await changes.store(ended)]
        for name, _ in new.spans():
            directory[name].steps = directory[name].steps or steps.get(name, [])
    lost = removed[same_instant(removed, new) < 0] if len(removed) and len(new) else removed
    await bounds.narrow(changes, [name for name, _ in lost.spans()])
    return removed, new


def _unlinked(channel: Channel) -> Channel:
    return Channel(channel.name, period=channel.period, steps=channel.steps)


async def _remove(changes: Changeset, gone: Samples) -> Samples:
    spans = {
        name: (int(gone.beg[s.start]), int(gone.beg[s.stop - 1]) + 1) for name, s in gone.spans()
    }
    if not spans:
        return gone
    await changes.settle(list(spans))
    cold = await changes.thaw(spans, gone)
    if len(cold) == len(gone):
        return await changes.remove([], cold)
    found, levels = [], np.array([changes.directory[name].levels for name in gone.names])
    for level in LEVELS:
        if len(held := gone[(levels >> level & 1).astype(bool)[gone.chn]]):
            bucket = held.beg // BUCKET_US[level]
            wanted = wanted_ranges(held.names, held.chn, bucket, bucket)
            if len((rows := await changes.finder.real(level, wanted)).samples):
                found.append((rows, ~await asyncio.to_thread(find_fresh, rows.samples, gone)))
    return await changes.remove(found, cold)


async def _cut(changes: Changeset, old: Samples) -> Samples:
    """A merged sample may stand for many packets, and loses only the time of these."""
    directory = changes.directory
    old, _ = infer_ends(old, lambda name: _unlinked(directory[name]))
    runs = merge(old, old[:0]).added.sorted()
    reach = {name: (int(runs.beg[s.start]), int(runs.end[s].max())) for name, s in runs.spans()}
    await changes.settle(list(reach))
    await changes.thaw({name: (begin - SHORT_US, end) for name, (begin, end) in reach.items()})
    found, rests = [], []
    for level in LEVELS:
        held = (name for name in reach if directory[name].levels >> level & 1)
        rows = await changes.finder.real(
            level, {n: buckets_overlapping(level, *reach[n]) for n in held}
        )
        both, stored = Samples.join([rows.samples, runs]), len(rows.samples)
        kind, bits = identities(both.kind, both.bits, both.pool)
        marked = np.zeros(stored, bool)
        for place in range(stored):
            beg, end = int(both.beg[place]), int(both.end[place])
            same = (both.chn == both.chn[place]) & (kind == kind[place]) & (bits == bits[place])
            own = runs[(same & both.overlapping(beg, max(end, beg + 1)))[stored:]]
            if len(own):
                marked[place], channel = True, directory[both.names[both.chn[place]]]
                begs, ends = np.append(beg, own.end), np.append(own.beg, end)
                # Ends were inferred, so the cuts may miss each other by a little.
                period = channel.period or median_low(channel.steps or [DEFAULT_PERIOD_US])
                is_left = ends - begs > period // 2
                rest = rows.samples[np.full(int(is_left.sum()), place)]
                rests.append(replace(rest, beg=begs[is_left], end=ends[is_left]))
        found.append((rows, marked))
    removed = await changes.remove(found)
    if len(left := Samples.join(rests).sorted()):
        await changes.store(left)
    return removed
