"""Writing real rows, inside a transaction."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from downrange_telemetry import real_rows
from downrange_telemetry.layout import REAL, Mask
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.rows import RowFinder

# The driver and the server each copy a command several times, so a small one is cheaper.
_ROWS_AT_ONCE = 2_000


async def insert(finder: RowFinder, rows: Sequence[tuple[int, list[Any]]]) -> None:
    for level, documents in rows:
        for start in range(0, len(documents), _ROWS_AT_ONCE):
            part = documents[start : start + _ROWS_AT_ONCE]
            await finder.database[REAL[level]].insert_many(part, session=finder.session)


async def rewrite(finder: RowFinder, rows: Rows, struck: Mask, kept: Mask) -> None:
    """Replace the rows of the struck samples by as few rows as hold the kept ones among them."""
    ids = [rows.ids[row] for row in np.unique(rows.row[struck]).tolist()]
    await finder.database[REAL[rows.level]].delete_many(
        {"veh": finder.vehicle, "_id": {"$in": ids}}, hint="_id_", session=finder.session
    )
    encoded = real_rows.encode(finder.vehicle, rows.samples[struck & kept].sorted())
    await insert(finder, await asyncio.to_thread(list, encoded))
