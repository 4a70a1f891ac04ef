"""The `_notification` samples that tell of lost packets."""

from collections.abc import Iterable
from typing import Protocol

from downrange.messages import Notification, Sample


class _Gap(Protocol):
    @property
    def apid(self) -> int: ...
    @property
    def missing(self) -> int: ...
    @property
    def beg(self) -> int: ...
    @property
    def end(self) -> int: ...


def warning(text: str, beg: int, end: int) -> Sample:
    note = Notification(severity="warning", source="ingest", text=text)
    return Sample(min(beg, end), note.model_dump(), max(beg, end))


def gap_notes(gaps: Iterable[_Gap]) -> list[Sample]:
    return [
        warning(f"Sequence gap on APID {gap.apid}: {gap.missing:,} missing", gap.beg, gap.end)
        for gap in gaps
    ]
