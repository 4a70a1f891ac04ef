"""Keeping the synthetic rows a function of the real ones."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pymongo import DeleteOne, UpdateOne

from downrange_runtime.database import Document
from downrange_telemetry import synthetic
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    LEVELS,
    REAL_US,
    SYN,
    SYN_US,
    real_levels,
)
from downrange_telemetry.rows import RowFinder, Wanted, wanted_ranges
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.synthetic import FIELDS, Cells


def cascade(samples: Samples) -> list[tuple[int, Cells]]:
    """What samples add to each synthetic level that they reach."""
    levels, cells, found = real_levels(samples.beg, samples.end), Cells.blank(), []
    present = np.bincount(levels, minlength=len(LEVELS))
    for level in LEVELS[1:]:
        own = [Cells.spread(samples[levels == level - 1], level)] if present[level - 1] else []
        if own or len(cells):
            cells = Cells.total(cells.coarsened(level), *own)
            found.append((level, cells))
    return [(level, cells) for level, cells in found if len(cells)]


async def add(finder: RowFinder, names: Sequence[str], level: int, cells: Cells) -> None:
    # Live data touches a few positions of each row, and the rest need not be read.
    slots = cells.index % CELLS_PER_ROW
    skip, count = int(slots.min()), int(np.ptp(slots)) + 1
    projection = {name: {"$slice": [skip, count]} for name in FIELDS}
    rows = await finder.find(SYN[level], _rows_of(names, cells), projection)

    def summed() -> Cells:
        return Cells.total(synthetic.decode(rows, _numbers(names), skip), cells).at(cells)

    await _put(finder, names, level, await asyncio.to_thread(summed) if rows else cells, rows)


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
) -> tuple[list[Document], list[Any]]:
    stored = {(row["chn"], row["buk"]): row for row in rows}
    inserts: list[Document] = []
    changes: list[Any] = []
    for name, bucket, slots, columns in _by_row(names, cells):
        row = stored.get((name, bucket))
        emptied = None in columns["ovr"]
        if row is None:
            if any(columns["ovr"]):
                arrays = {field: _spaced(slots, each) for field, each in columns.items()}
                inserts.append({"veh": vehicle, "chn": name, "buk": bucket} | arrays)
        elif emptied and not any(_spaced(slots, columns["ovr"], row["ovr"])):
            changes.append(DeleteOne({"_id": row["_id"]}))
        else:
            positions = {
                f"{field}.{slot}": value
                for field, each in columns.items()
                for slot, value in zip(slots, each, strict=True)
            }
            changes.append(UpdateOne({"_id": row["_id"]}, {"$set": positions}))
    return inserts, changes


def _by_row(
    names: Sequence[str], cells: Cells
) -> Iterator[tuple[str, int, list[int], dict[str, list[Any]]]]:
    bucket, slot = np.divmod(cells.index, CELLS_PER_ROW)
    columns = {field: getattr(cells, field).tolist() for field in FIELDS}
    for index in np.flatnonzero(cells.ovr == 0).tolist():
        for column in columns.values():
            column[index] = None
    starts, slots = run_starts(cells.chn, bucket), slot.tolist()
    bounds = [*starts.tolist(), len(cells)]
    for chn, buk, start, stop in zip(
        cells.chn[starts].tolist(), bucket[starts].tolist(), bounds, bounds[1:], strict=False
    ):
        yield names[chn], buk, slots[start:stop], {f: c[start:stop] for f, c in columns.items()}


def _spaced(slots: list[int], values: list[Any], over: Sequence[Any] = ()) -> list[Any]:
    if len(slots) == CELLS_PER_ROW:
        return values
    array = list(over) or [None] * CELLS_PER_ROW
    for slot, value in zip(slots, values, strict=True):
        array[slot] = value
    return array


def _rows_of(names: Sequence[str], cells: Cells) -> Wanted:
    bucket = cells.index // CELLS_PER_ROW
    return wanted_ranges(names, cells.chn, bucket, bucket)


def _numbers(names: Sequence[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(names)}
