"""Keeping the synthetic rows a function of the real ones."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pymongo import DeleteOne, ReplaceOne, UpdateOne

from downrange_runtime.database import Document
from downrange_runtime.tasks import run_together
from downrange_telemetry import synthetic
from downrange_telemetry.bson_arrays import without_id
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    LEVELS,
    MINUTE,
    MINUTE_US,
    REAL_US,
    SHORT_US,
    SYN,
    SYN_US,
    Ints,
)
from downrange_telemetry.rows import RowFinder, Wanted, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.standing import Span, meeting
from downrange_telemetry.synthetic import FIELDS, Cells, cascade

_PATHS = [[f"{field}.{slot}" for field in FIELDS] for slot in range(CELLS_PER_ROW)]
_EMPTY = (None,) * len(FIELDS)
# The server takes longer to set this many cells of a row, one by one, than to replace the row.
_MANY_CELLS = 4

Writes = tuple[list[Any], list[Any]]
"""The rows to insert, and the changes to stored ones."""


async def add(
    finder: RowFinder,
    names: Sequence[str],
    levels: Sequence[tuple[int, Cells]],
    spans: Ints,
    meanwhile: Callable[[], Coroutine[Any, Any, None]],
) -> None:
    """Add to the cells of each level, and keep the server busy `meanwhile` they are summed.

    `spans` has the begin and the end of what each channel held before.
    """
    plans = [await _plan(finder, names, level, cells, spans) for level, cells in levels]
    work: list[Any] = [meanwhile(), asyncio.to_thread(lambda: [plan() for plan in plans])]
    _, writes = await run_together(*work)
    for (level, _), each in zip(levels, writes, strict=True):
        await _write(finder, level, each)


async def _plan(
    finder: RowFinder, names: Sequence[str], level: int, cells: Cells, spans: Ints
) -> Callable[[], Writes]:
    """Read the stored rows that these cells may fall in. What is left needs no database."""
    first, last = _stored_cells(level, cells, spans)
    bucket = cells.index // CELLS_PER_ROW
    is_near = (bucket >= first // CELLS_PER_ROW) & (bucket <= last // CELLS_PER_ROW)
    near = cells[is_near]
    whole = len(near) >= _MANY_CELLS * len(run_starts(near.chn, near.index // CELLS_PER_ROW))
    # Data that follows on meets one stored cell at most, and the rest of a row need not be read.
    slots = cells.index[(cells.index >= first) & (cells.index <= last)] % CELLS_PER_ROW
    skip, count = (int(slots.min()), int(np.ptp(slots)) + 1) if len(slots) else (0, 1)
    projection = None if whole else {name: {"$slice": [skip, count]} for name in FIELDS}
    rows = await finder.find(SYN[level], _rows_of(names, near), projection)

    def plan() -> Writes:
        total = Cells.total(synthetic.decode(rows, _numbers(names), 0 if whole else skip), near)
        if whole:
            inserts, changes = _replacements(finder, names, total, rows)
        else:
            inserts, changes = _changes(finder, names, total.at(near), rows)
        return synthetic.encode(finder.vehicle, names, cells[~is_near]) + inserts, changes

    return plan


def _stored_cells(level: int, cells: Cells, spans: Ints) -> tuple[Ints, Ints]:
    return spans[cells.chn, 0] // SYN_US[level], (spans[cells.chn, 1] - 1) // SYN_US[level]


async def refresh(
    finder: RowFinder,
    places: Iterable[tuple[int, Cells]],
    names: Sequence[str],
    channel_of: Callable[[str], Channel],
    frozen: Sequence[Span] = (),
) -> None:
    """Build cells anew, each from the level below, but for the minutes that are frozen.

    This follows a removal, because a minimum cannot be subtracted, and a sum would drift.
    """
    for level, own in places:
        beg = own.index * SYN_US[level]
        if len(wanted := own[~meeting(frozen if level == MINUTE else (), beg, beg)]):
            cells = await _summed(finder, level, wanted, names, channel_of)
            await put(finder, level, cells, names)


async def put(finder: RowFinder, level: int, cells: Cells, names: Sequence[str]) -> None:
    """Set sorted cells, of which some may be empty."""
    rows = await finder.find(SYN[level], _rows_of(names, cells))
    await _write(finder, level, await asyncio.to_thread(_changes, finder, names, cells, rows))


def upwards(minutes: Cells) -> list[tuple[int, Cells]]:
    """These places, and those of each higher level that they are part of."""
    found = [(MINUTE, minutes)]
    for level in LEVELS[MINUTE + 1 :]:
        found.append((level, Cells.total(found[-1][1].coarsened(level))))
    return found


async def _summed(
    finder: RowFinder,
    level: int,
    places: Cells,
    names: Sequence[str],
    channel_of: Callable[[str], Channel],
) -> Cells:
    below, beg = level - 1, places.index * SYN_US[level]
    last = beg + SYN_US[level] - 1
    parts = [Cells.blank()]
    if below:
        width = SYN_US[below] * CELLS_PER_ROW
        wanted = wanted_ranges(names, places.chn, beg // width, last // width)
        rows = await finder.find(SYN[below], wanted)
        parts.append(synthetic.decode(rows, _numbers(names)).coarsened(level))
    first = (beg - REAL_US[level]) // BUCKET_US[below]
    wanted = wanted_ranges(names, places.chn, first, last // BUCKET_US[below])
    wanted = {n: buckets for n, buckets in wanted.items() if channel_of(n).levels >> below & 1}
    real = Samples.join([Samples.empty(names), (await finder.real(below, wanted)).samples])
    parts.append(Cells.spread(real, level))
    if level == MINUTE:
        # Cold samples count from here up, and are in no row below.
        own = np.array([channel_of(name).cold for name in names], bool)[places.chn]
        cold = await finder.cold.around(names, places.chn[own], beg[own], SHORT_US, MINUTE_US)
        cold = Samples.join([Samples.empty(names), cold]).sorted()
        parts += [cells for each, cells in cascade(cold, MINUTE) if each == MINUTE]
    return Cells.total(*parts).at(places)


async def _write(finder: RowFinder, level: int, writes: Writes) -> None:
    collection, (inserts, changes) = finder.database[SYN[level]], writes
    if inserts:
        await collection.insert_many(inserts, session=finder.session)
    if changes:
        await collection.bulk_write(changes, session=finder.session)


def _replacements(
    finder: RowFinder, names: Sequence[str], cells: Cells, rows: list[Document]
) -> Writes:
    """Write whole rows. `cells` are sorted, and hold all that stays of the stored `rows`."""
    stored = {(row["chn"], row["buk"]): row for row in rows}
    bucket = cells.index // CELLS_PER_ROW
    starts = run_starts(cells.chn, bucket)
    inserts: list[Any] = []
    changes: list[Any] = []
    places = cells.chn[starts].tolist(), bucket[starts].tolist()
    for number, buk, row in zip(
        *places, synthetic.encode(finder.vehicle, names, cells), strict=True
    ):
        if (old := stored.get((names[number], buk))) is None:
            inserts.append(row)
        else:
            changes.append(ReplaceOne(_selector(finder, old), without_id(row)))
    return inserts, changes


def _changes(finder: RowFinder, names: Sequence[str], cells: Cells, rows: list[Document]) -> Writes:
    """Set sorted cells. `rows` are the stored rows that hold any: whole, if a cell is emptied."""
    stored = {(row["chn"], row["buk"]): row for row in rows}
    bucket, slot = np.divmod(cells.index, CELLS_PER_ROW)
    slots, columns = slot.tolist(), [getattr(cells, field).tolist() for field in FIELDS]
    is_filled = cells.ovr > 0
    values = list(zip(*columns, strict=True))
    for index in np.flatnonzero(~is_filled).tolist():
        values[index] = _EMPTY
    starts = run_starts(cells.chn, bucket)
    places = zip(cells.chn[starts].tolist(), bucket[starts].tolist(), strict=True)
    found = [stored.get((names[number], buk)) for number, buk in places]
    changes: list[Any] = []
    for row, (start, stop) in zip(found, pairwise([*starts.tolist(), len(cells)]), strict=True):
        if row is None:
            continue
        own, new = slots[start:stop], values[start:stop]
        if new.count(_EMPTY) == len(new) and not any(
            overlap for each, overlap in enumerate(row["ovr"]) if each not in own
        ):
            changes.append(DeleteOne(_selector(finder, row)))
        else:
            positions: Document = {}
            for each, cell in zip(own, new, strict=True):
                positions.update(zip(_PATHS[each], cell, strict=True))
            changes.append(UpdateOne(_selector(finder, row), {"$set": positions}))
    is_new = np.array([row is None for row in found], bool)
    is_new = is_new.repeat(np.diff(starts, append=len(cells)))
    return synthetic.encode(finder.vehicle, names, cells[is_filled & is_new]), changes


def _selector(finder: RowFinder, row: Document) -> Document:
    # A router needs the shard key to ask one shard only, but it doubles the server's work.
    if finder.database.is_sharded:
        return {name: row[name] for name in ("_id", "veh", "chn", "buk")}
    return {"_id": row["_id"]}


def _rows_of(names: Sequence[str], cells: Cells) -> Wanted:
    bucket = cells.index // CELLS_PER_ROW
    return wanted_ranges(names, cells.chn, bucket, bucket)


def _numbers(names: Sequence[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(names)}
