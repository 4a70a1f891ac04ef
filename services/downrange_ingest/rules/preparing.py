"""The rows and cells of new samples: the part of a commit that needs no database."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from downrange_ingest.rules.ends import infer_ends
from downrange_ingest.rules.slices import transactions
from downrange_telemetry import real_rows
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import LEVELS, real_levels
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells


@dataclass(frozen=True, slots=True)
class Prepared:
    samples: Samples
    rows: list[tuple[int, list[Any]]]
    cells: list[tuple[int, Cells]]

    @classmethod
    def of(cls, vehicle: int, samples: Samples) -> Self:
        return cls(samples, list(real_rows.encode(vehicle, samples)), cascade(samples))

    @classmethod
    def guess(cls, vehicle: int, samples: Samples) -> Self | None:
        """What a commit of these sorted samples will write, if they are all new."""
        ended, _ = infer_ends(samples, Channel)
        return cls.of(vehicle, ended) if len(ended) and len(transactions(ended)) == 1 else None

    def is_of(self, samples: Samples) -> bool:
        ours = self.samples
        return (ours.names is samples.names and ours.pool is samples.pool) and all(
            np.array_equal(getattr(ours, column), getattr(samples, column))
            for column in ("end", "beg", "chn", "kind", "bits")
        )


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
