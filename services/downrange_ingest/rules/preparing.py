"""The rows and cells of new samples: the part of a commit that needs no database.

This is the fast path of a dump. A message is prepared while the database is busy with the one
before, on the guess that all its samples are new. A commit that comes to add any other samples
than the very ones of the guess prepares them anew.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

from downrange_ingest.rules.ends import Spacing
from downrange_ingest.rules.slices import transactions
from downrange_ingest.rules.summary import Summary
from downrange_telemetry import real_rows
from downrange_telemetry.channels import Channel
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells, cascade


@dataclass(frozen=True, slots=True)
class Prepared:
    samples: Samples
    rows: list[tuple[int, list[Any]]]
    cells: list[tuple[int, Cells]]
    summary: Summary
    spacing: Spacing | None = None
    """Of a guess: the samples as they came, from which their ends were inferred."""

    @classmethod
    def of(cls, vehicle: int, samples: Samples) -> Self:
        rows = list(real_rows.encode(vehicle, samples))
        return cls(samples, rows, cascade(samples), Summary.of(samples))

    @classmethod
    def guess(cls, vehicle: int, samples: Samples) -> Self | None:
        """What a commit of these sorted samples will write, if they are all new."""
        spacing = Spacing(samples)
        ended, _ = spacing.infer(Channel)
        if not len(ended) or len(transactions(ended)) > 1:
            return None
        return replace(cls.of(vehicle, ended), spacing=spacing)
