"""Retiring an interval's rows, once the archive's copy has been read back and found equal."""

import asyncio
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from downrange_ingest.mending.workshop import Step, Workshop
from downrange_ingest.rules.slices import transactions
from downrange_ingest.storage import stretches
from downrange_telemetry.archive.decoding import Found
from downrange_telemetry.archive.manifest import Part
from downrange_telemetry.archive.segments import CorruptError
from downrange_telemetry.cold import archive_of, short
from downrange_telemetry.layout import BUCKET_US, MINUTE, whole_range
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.values import TEXT


class DiffersError(Exception):
    """The archive's copy is damaged, or the samples have changed since it was made."""


async def retire_part(workshop: Workshop, vehicle: int, job: str, index: int, part: Part) -> None:
    archive, key = archive_of(workshop.database), {"veh": vehicle, "idx": index, "part": part.id}
    found = Found(*[await archive[name].find(key).to_list(None) for name in ("times", "columns")])
    samples = await asyncio.to_thread(_read_back, found, part)
    for piece in _pieces(samples, workshop.room):
        await workshop.step(vehicle, job, partial(_retire, part.id, piece))


def _read_back(found: Found, part: Part) -> Samples:
    try:
        found.check_complete()
        samples = found.samples(sorted({e["chn"] for e in found.columns}), *whole_range(None, None))
    except CorruptError:
        raise DiffersError from None
    samples = samples[~samples.among({name for name in samples.names if name.startswith("_")})]
    if len(samples) != part.samples:
        raise DiffersError
    return short(samples)


def _pieces(samples: Samples, max_rows: int) -> Iterator[Samples]:
    """Whole instants, and whole channels unless one is too much for a transaction."""
    if not len(samples):
        return
    instants, channels = run_starts(samples.chn, samples.beg), run_starts(samples.chn)
    cuts = [0]
    for each in transactions(samples, max_rows)[1:]:
        starts = (
            own[np.searchsorted(own, each.start, side="right") - 1] for own in (channels, instants)
        )
        cuts += [int(start) for start in starts if start > cuts[-1]][:1]
    for start, stop in pairwise([*cuts, len(samples)]):
        yield samples[start:stop]


async def _retire(part: int, archived: Samples, step: Step) -> None:
    changes, beg = step.changes, archived.beg
    spans = {name: (int(beg[s.start]), int(beg[s.stop - 1]) + 1) for name, s in archived.spans()}
    if changes.known.standing.pending:
        raise stretches.ReplacedError
    await changes.settle(list(spans))
    found = []
    for level in range(MINUTE):
        wanted = {
            name: range(begin // BUCKET_US[level], (end - 1) // BUCKET_US[level] + 1)
            for name, (begin, end) in spans.items()
            if changes.directory[name].levels >> level & 1
        }
        if len(own := (rows := await changes.finder.real(level, wanted)).samples):
            begin, end = np.array([spans[name] for name in own.names], np.int64)[own.chn].T
            found.append((rows, (own.beg >= begin) & (own.beg < end)))
    cold = await stretches.cut(
        changes.finder, await stretches.reaching(changes.finder, spans), spans
    )
    stored = [
        Samples.empty(archived.names),
        cold,
        *(rows.samples[marked] for rows, marked in found),
    ]
    if not await asyncio.to_thread(_are_equal, archived, stored):
        raise DiffersError
    step.job.retired += len(await changes.take_out(found))
    made = [
        stretches.stretch_of(changes.vehicle, n, part, archived[s]) for n, s in archived.spans()
    ]
    await stretches.exchange(changes.finder, [], made)
    for name in spans:
        changes.directory.keep(name).cold = True


def _are_equal(archived: Samples, parts: list[Samples]) -> bool:
    """To the last bit."""
    a, b = archived, Samples.join(parts).canonical()
    if not all(np.array_equal(getattr(a, n), getattr(b, n)) for n in ("chn", "beg", "end", "kind")):
        return False
    pooled = a.kind >= TEXT
    texts = [list(map(repr, each[pooled].values())) for each in (a, b)]
    return np.array_equal(a.bits[~pooled], b.bits[~pooled]) and texts[0] == texts[1]
