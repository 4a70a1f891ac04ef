"""What became of each packet of one call, from which the report of any run of them follows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats import ccsds
from downrange_formats.xtce.report import PacketReport, Trouble

# Numbers of packets within one call, from 0.
Rows = NDArray[np.int64]


class Note(NamedTuple):
    trouble: Trouble
    apid: int
    rows: Rows
    detail: str = ""


@dataclass(slots=True)
class Decoding:
    headers: ccsds.Headers
    times: NDArray[np.int64]
    timed: NDArray[np.bool_]
    """The packets that were decoded. Only their `times` mean anything."""
    frames: list[tuple[Rows, pa.Table]] = field(default_factory=list)
    """A frame for each set of channels, with the packet that each of its rows came from."""
    notes: list[Note] = field(default_factory=list)
    segmenting: frozenset[int] = frozenset()

    def tell(self, report: PacketReport) -> None:
        """Add all packets to a report."""
        self._count(report, 0, len(self.times))
        report.segmenting |= self.segmenting
        for note in self.notes:
            report.note(note.trouble, note.apid, len(note.rows), note.detail)

    def reports(self, counts: Sequence[int], before: PacketReport) -> list[PacketReport]:
        """A report for each run of so many packets, as if they had been decoded one by one."""
        reports = []
        for start, stop in pairwise(np.cumsum([0, *counts]).tolist()):
            reports.append(before := before.carry_over())
            self._count(before, start, stop)
        owner = np.repeat(np.arange(len(counts)), counts)
        for note in self.notes:
            for run, count in Counter(owner[note.rows].tolist()).items():
                reports[run].note(note.trouble, note.apid, count, note.detail)
        return reports

    def _count(self, report: PacketReport, start: int, stop: int) -> None:
        headers, times, timed = self.headers, self.times, self.timed
        report.packets += stop - start
        if stop - start == 1 and timed[start]:
            apid, count = int(headers.apid[start]), int(headers.count[start])
            if report.follows_on(apid, count, int(times[start])):
                report.decoded += 1
                return
        report.decoded += int(np.count_nonzero(timed[start:stop]))
        for apid, rows in group(np.arange(start, stop), headers.apid):
            if apid == ccsds.IDLE_APID:
                report.idle += len(rows)
            else:
                report.follow(apid, headers.count[rows], times[rows], timed[rows])


def group(rows: Rows, keys: NDArray[np.int64]) -> Iterator[tuple[int, Rows]]:
    """`rows` by their element of `keys`, each group in its original order."""
    if len(rows) == 1:
        yield int(keys[rows[0]]), rows
        return
    ordered = rows[np.argsort(keys[rows], kind="stable")]
    for each in np.split(ordered, np.flatnonzero(np.diff(keys[ordered])) + 1):
        if len(each):
            yield int(keys[each[0]]), each
