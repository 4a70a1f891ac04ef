"""Derived channels: a fixed set of functions of one channel's finite numbers.

Each value depends on its own window alone, to the last bit. So it is the same wherever a rebuild
began, and the same again when it is worked out from the sample store.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

import numpy as np

from downrange_telemetry import values
from downrange_telemetry.archive.settings import Derived
from downrange_telemetry.layout import Floats, Ints
from downrange_telemetry.samples import Samples
from downrange_telemetry.windows import Windows


async def with_derived(
    windows: Windows, derived: Sequence[Derived], begin: int, end: int, descending: bool = False
) -> AsyncIterator[Samples]:
    """Windows of the sample store, with the derived channels beside their sources."""
    async for low, samples in windows.read(begin, end, descending):
        parts = [samples]
        for each in derived:
            if len(source := samples[samples.among({each.source})]):
                earlier = replace(windows, names=[each.source]).read(low - (each.window or 0), low)
                warm = Samples.join([*[part async for _, part in earlier], source])
                made = await asyncio.to_thread(derive, each, warm)
                parts.append(made[made.beg >= low])
        yield Samples.join(parts)
        # Or this window would stay in memory while the next is read.
        del samples, parts


def derive(definition: Derived, source: Samples) -> Samples:
    """From one channel's samples in order. A window holds its end and not its start."""
    value = values.numbers(source.kind, source.bits)
    source, value = source[np.isfinite(value)], value[np.isfinite(value)]
    beg, window = source.beg, definition.window or 0
    keep = np.ones(len(beg), bool)
    with np.errstate(all="ignore"):
        if definition.function == "polynomial":
            result = np.polynomial.polynomial.polyval(value, definition.coefficients or ())
        elif definition.function == "rate":
            before = np.searchsorted(beg, beg) - 1
            keep = (before >= 0) & (beg - beg[before] <= window)
            result = (value - value[before]) / ((beg - beg[before]) / 1e6)
        else:
            start = np.searchsorted(beg, beg - window, side="right")
            length = np.searchsorted(beg, beg, side="right") - start
            fold, empty = _FOLDS[definition.function]
            result = _fold_windows(fold, empty, value, start, length)
            result = result / length if definition.function == "mean" else result
    kind, chn = np.full(len(beg), values.FLOAT, np.uint8), np.zeros(len(beg), np.int64)
    bits = np.asarray(result, np.float64).view(np.int64)
    return Samples([definition.column], chn, beg, source.end, kind, bits, ())[keep]


_FOLDS: dict[str, tuple[np.ufunc, float]] = {
    "mean": (np.add, 0.0),
    "min": (np.minimum, np.inf),
    "max": (np.maximum, -np.inf),
}


def _fold_windows(fold: np.ufunc, empty: float, value: Floats, start: Ints, length: Ints) -> Floats:
    """Fold each window from blocks of 1, 2, 4 ... values. A running sum would carry its past."""
    result, blocks, size = np.full(len(start), empty), value, 1
    start = start.copy()
    while size <= length.max(initial=0):
        takes = np.flatnonzero(length & size)
        result[takes] = fold(result[takes], blocks[start[takes]])
        start[takes] += size
        blocks, size = fold(blocks[:-size], blocks[size:]), 2 * size
    return result
