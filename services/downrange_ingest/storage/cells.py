"""Keeping the synthetic rows a function of the real ones."""

import asyncio
from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
from pymongo import DeleteOne, UpdateOne

from downrange_ingest.rules.preparing import cascade
from downrange_runtime.database import Document
from downrange_telemetry import synthetic
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    REAL_US,
    SYN,
    SYN_US,
    Ints,
)
from downrange_telemetry.rows import RowFinder, Wanted, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.synthetic import FIELDS, Cells

_PATHS = [[f"{field}.{slot}" for slot in range(CELLS_PER_ROW)] for field in FIELDS]


def split_new(
    vehicle: int, names: Sequence[str], level: int, cells: Cells, spans: Ints
) -> tuple[list[Any], Cells]:
    """The rows of cells that no stored row can hold, and the other cells.

    `spans` has the begin and the end of what each channel held before.
    """
    first, last = _stored_cells(level, cells, spans)
    bucket = cells.index // CELLS_PER_ROW
    near = (bucket >= first // CELLS_PER_ROW) & (bucket <= last // CELLS_PER_ROW)
    return synthetic.encode(vehicle, names, cells[~near]), cells[near]


async def add(
    finder: RowFinder, names: Sequence[str], level: int, cells: Cells, spans: Ints
) -> None:
    first, last = _stored_cells(level, cells, spans)
    # Data that follows on meets one stored cell at most, and the rest of a row need not be read.
    slots = cells.index[(cells.index >= first) & (cells.index <= last)] % CELLS_PER_ROW
    skip, count = (int(slots.min()), int(np.ptp(slots)) + 1) if len(slots) else (0, 1)
    projection = {name: {"$slice": [skip, count]} for name in FIELDS}
    rows = await finder.find(SYN[level], _rows_of(names, cells), projection)
    stored = await asyncio.to_thread(synthetic.decode, rows, _numbers(names), skip)
    await _put(finder, names, level, Cells.total(stored, cells).at(cells), rows)


def _stored_cells(level: int, cells: Cells, spans: Ints) -> tuple[Ints, Ints]:
    return spans[cells.chn, 0] // SYN_US[level], (spans[cells.chn, 1] - 1) // SYN_US[level]


async def refresh(
    finder: RowFinder, removed: Samples, channel_of: Callable[[str], Channel]
) -> None:
    """Build the cells that removed samples were part of anew, each from the level below.

    A minimum cannot be subtracted, and a sum would drift.
    """
    names = removed.names
    for level, places in cascade(removed):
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
        rows = await finder.find(SYN[level], _rows_of(names, places))
        await _put(finder, names, level, Cells.total(*parts).at(places), rows)


async def _put(
    finder: RowFinder, names: Sequence[str], level: int, cells: Cells, rows: list[Document]
) -> None:
    """Set sorted cells. `rows` are the stored rows that hold any: whole, if a cell is emptied."""
    inserts, changes = await asyncio.to_thread(_writes, finder.vehicle, names, cells, rows)
    collection = finder.database[SYN[level]]
    if inserts:
        await collection.insert_many(inserts, session=finder.session)
    if changes:
        await collection.bulk_write(changes, session=finder.session)


def _writes(
    vehicle: int, names: Sequence[str], cells: Cells, rows: list[Document]
) -> tuple[list[Any], list[Any]]:
    stored = {(row["chn"], row["buk"]): row for row in rows}
    bucket, slot = np.divmod(cells.index, CELLS_PER_ROW)
    slots, columns = slot.tolist(), [getattr(cells, field).tolist() for field in FIELDS]
    is_new = cells.ovr > 0
    for index in np.flatnonzero(~is_new).tolist():
        for column in columns:
            column[index] = None
    changes: list[Any] = []
    for start, stop in pairwise([*run_starts(cells.chn, bucket).tolist(), len(cells)]):
        if (row := stored.get((names[cells.chn[start]], int(bucket[start])))) is None:
            continue
        is_new[start:stop], own = False, slots[start:stop]
        if not cells.ovr[start:stop].any() and not any(
            overlap for each, overlap in enumerate(row["ovr"]) if each not in own
        ):
            changes.append(DeleteOne({"_id": row["_id"]}))
        else:
            keys = (paths[each] for paths in _PATHS for each in own)
            values = chain.from_iterable(column[start:stop] for column in columns)
            positions = dict(zip(keys, values, strict=True))
            changes.append(UpdateOne({"_id": row["_id"]}, {"$set": positions}))
    return synthetic.encode(vehicle, names, cells[is_new]), changes


def _rows_of(names: Sequence[str], cells: Cells) -> Wanted:
    bucket = cells.index // CELLS_PER_ROW
    return wanted_ranges(names, cells.chn, bucket, bucket)


def _numbers(names: Sequence[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(names)}
