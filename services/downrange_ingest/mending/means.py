"""Deleting and renaming the means whose samples have expired. Nothing else can make them anew."""

from collections.abc import Sequence

import numpy as np

from downrange_ingest.rules.summary import Summary
from downrange_ingest.storage import cells
from downrange_ingest.storage.changeset import Changeset
from downrange_telemetry import synthetic
from downrange_telemetry.layout import CELLS_PER_ROW, MINUTE, MINUTE_US, SYN
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells

_ROW_US = MINUTE_US * CELLS_PER_ROW
_ROWS_AT_ONCE = 500


async def take_frozen(changes: Changeset, names: Sequence[str], begin: int, end: int) -> Cells:
    """Empty some of the frozen minutes that begin in a range, and give them, until none is left."""
    numbers = {name: number for number, name in enumerate(names)}
    for low, high in changes.known.standing.frozen_spans:
        if (low := max(low, begin)) < (high := min(high, end)):
            wanted = dict.fromkeys(names, range(low // _ROW_US, (high - 1) // _ROW_US + 1))
            # The rows at both edges may have nothing to give.
            limit = _ROWS_AT_ONCE + 2 * len(names)
            found = synthetic.decode(
                await changes.finder.find(SYN[MINUTE], wanted, limit=limit), numbers
            )
            beg = found.index * MINUTE_US
            if len(taken := Cells.total(found[(beg >= low) & (beg < high)])):
                await _set(changes, names, Cells.blank(taken.chn, taken.index))
                return taken
    return Cells.blank()


async def give_frozen(changes: Changeset, name: str, to: str, minutes: Cells) -> None:
    """They replace what the samples that were moved have added there, which they include."""
    source, target = changes.directory[name], changes.directory.keep(to)
    target.expired, target.kinds = True, target.kinds | source.kinds
    begin, end = int(minutes.index[0]) * MINUTE_US, (int(minutes.index[-1]) + 1) * MINUTE_US
    target.first = min(target.first, max(begin, source.first))
    target.last = max(target.last, min(end - 1, source.last))
    target.end = max(target.end, min(end, source.end))
    await _set(changes, [to], minutes)


async def _set(changes: Changeset, names: Sequence[str], minutes: Cells) -> None:
    await cells.put(changes.finder, MINUTE, minutes, names)
    above = cells.upwards(minutes)[1:]
    await cells.refresh(changes.finder, above, names, changes.directory.__getitem__)
    # Readers that keep copies must hear of it, though no sample changes.
    beg, none = minutes.index * MINUTE_US, np.zeros(len(minutes), np.int64)
    stand_ins = Samples(names, minutes.chn, beg, beg + MINUTE_US, none.astype(np.uint8), none, ())
    changes.changed.append(Summary.of(stand_ins))
