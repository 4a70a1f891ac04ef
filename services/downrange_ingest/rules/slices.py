"""Dividing samples among transactions, so that each is short and live data gets its turn."""

import numpy as np

from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    LEVELS,
    SYN_US,
    TOP,
    buckets,
    real_levels,
)
from downrange_telemetry.samples import Samples, run_starts

# Each transaction rewrites the rows at its edges, so one holds the largest message of our client.
MAX_ROWS = 40_000
_BYTES_PER_ROW = 1_000


def transactions(samples: Samples, max_rows: int = MAX_ROWS) -> list[slice]:
    """Slices of sorted samples that write about `max_rows` at most. There is always one."""
    levels = real_levels(samples.beg, samples.end)
    heads = run_starts(samples.chn, levels, buckets(samples.beg, levels))
    chn, beg, own = samples.chn[heads], samples.beg[heads], levels[heads]
    begun = np.ones(len(heads))
    for level in LEVELS[1:]:
        feeding = np.flatnonzero(own < level)
        row = beg[feeding] // (SYN_US[level] * CELLS_PER_ROW)
        begun[feeding[run_starts(chn[feeding], row)]] += 1
    rows = samples.sizes() / _BYTES_PER_ROW
    rows[heads] += begun
    # A long sample is a row of its own, and is indexed under each bucket that it overlaps.
    long = np.flatnonzero(levels == TOP)
    rows[long] += 1 + (samples.end[long] - samples.beg[long]) // BUCKET_US[TOP]
    starts = [0] if rows.sum() < max_rows else run_starts(np.cumsum(rows) // max_rows).tolist()
    return [slice(*pair) for pair in zip(starts, [*starts[1:], len(samples)], strict=True)]
