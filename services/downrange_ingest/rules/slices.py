"""Dividing samples among transactions, so that each is short and live data gets its turn."""

import numpy as np

from downrange_telemetry.layout import BUCKET_US, CELLS_PER_ROW, LEVELS, SYN_US, TOP, real_levels
from downrange_telemetry.samples import Samples, run_starts

MAX_ROWS = 30_000
_BYTES_PER_ROW = 1_000


def transactions(samples: Samples, max_rows: int = MAX_ROWS) -> list[slice]:
    """Slices of sorted samples that write about `max_rows` at most. There is always one."""
    levels = real_levels(samples.beg, samples.end)
    rows = samples.sizes() / _BYTES_PER_ROW
    heads = run_starts(samples.chn, levels, samples.beg // np.array(BUCKET_US)[levels])
    rows[heads] += 1
    for level in LEVELS[1:]:
        feeding = heads[levels[heads] < level]
        row = samples.beg[feeding] // (SYN_US[level] * CELLS_PER_ROW)
        rows[feeding[run_starts(samples.chn[feeding], row)]] += 1
    # A long sample is a row of its own, and is indexed under each bucket that it overlaps.
    long = np.flatnonzero(levels == TOP)
    rows[long] += 1 + (samples.end[long] - samples.beg[long]) // BUCKET_US[TOP]
    starts = run_starts(np.cumsum(rows) // max_rows).tolist() or [0]
    return [slice(*pair) for pair in zip(starts, [*starts[1:], len(samples)], strict=True)]
