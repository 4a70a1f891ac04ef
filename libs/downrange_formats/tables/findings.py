"""What the reading of one table has found out besides its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc


@dataclass
class Findings:
    tool: str | None = None
    """The program whose export it is."""
    time: dict[str, Any] = field(default_factory=dict)
    """The time's `field`, and its `unit`, `zone` and `epoch` where they apply."""
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic, so that each is given once."""
    order: dict[object, Any] = field(default_factory=dict)
    """What the rows so far mean for the times of the next. It is put back when rows are retried."""
    lines: Sequence[int] = ()
    """Of the rows at hand, in a text file."""
    earliest: tuple[int, int] | None = None
    """A time and its line, as is `latest`."""
    latest: tuple[int, int] | None = None

    def warn(self, topic: str, text: str) -> None:
        self.warnings.setdefault(topic, text)

    def saw(self, times: pa.Array) -> None:
        """`times` are those of the rows at hand."""
        if times.null_count == len(times) or len(self.lines) < len(times):
            return
        low, high = pc.min_max(times).as_py().values()
        if self.earliest is None or low < self.earliest[0]:
            self.earliest = low, self.lines[pc.index(times, low).as_py()]
        if self.latest is None or high > self.latest[0]:
            self.latest = high, self.lines[pc.index(times, high).as_py()]
