"""What became of the packets: counts of each kind of trouble, and gaps in the sequence."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_formats.ccsds import SEQUENCE_COUNTS

MAX_GAPS = 1000
# A count that is at most this far behind belongs to a late packet, whatever its time.
_LATE = 256

Trouble = Literal[
    "unknown",
    "too_long",
    "too_short",
    "undecodable",
    "partial",
    "bad_time",
    "no_clock",
    "invalid_values",
    "bad_checksum",
    "segments",
    "first_segments",
]

_RARE: tuple[Trouble, ...] = "partial", "no_clock", "bad_checksum", "segments", "first_segments"
_SENTENCES: dict[Trouble, str] = {
    "unknown": "skipped {packets} that no container of the XTCE describes",
    "too_long": "decoded {packets} longer than defined ({detail}); check the definition",
    "too_short": "skipped {packets} shorter than defined ({detail})",
    "undecodable": "skipped {packets} that could not be decoded ({detail})",
    "partial": "decoded only the first values of {packets} ({detail})",
    "bad_time": "skipped {packets} without a usable time ({detail})",
    "no_clock": "gave {packets} the time of reception ({detail}); see --epoch and --reception-time",
    "invalid_values": "left out {values} that the type or calibrator does not cover ({detail})",
    "bad_checksum": "skipped {packets} with a wrong checksum",
    "segments": "skipped {packets} that the sequence flags mark as later segments; if the mission "
    "sets the flags otherwise, give --ignore-sequence-flags",
    "first_segments": "took {packets} as the first of several segments. Segments are not "
    "joined, so only a first segment that holds all its fields is decoded",
}


@dataclass(frozen=True, slots=True)
class Gap:
    """`beg` and `end` are the times of the packets on either side."""

    apid: int
    missing: int
    beg: int
    end: int


class _Last(NamedTuple):
    sequence_count: int
    time: int


class PacketReport:
    """Grows with each call of `Decoder.decode`. Use one from one thread at a time."""

    def __init__(self) -> None:
        self.packets = self.decoded = self.idle = 0
        self.gaps: list[Gap] = []
        self.segmenting = frozenset[int]()
        """The APIDs that have sent a first or a last segment."""
        self._troubles: Counter[tuple[Trouble, int]] = Counter()
        self._details: dict[tuple[Trouble, int], str] = {}
        self._gaps: Counter[int] = Counter()
        self._missing: Counter[int] = Counter()
        self._last: dict[int, _Last] = {}

    @property
    def is_clean(self) -> bool:
        return not (self._troubles or self._gaps)

    def counts(self) -> dict[str, Any]:
        # These are given only where they occur.
        rare = {each: self._by_apid(each) for each in _RARE} if self._troubles else {}
        return {name: found for name, found in rare.items() if found} | {
            "packets": self.packets,
            "decoded": self.decoded,
            "idle": self.idle,
            "unknown_apids": self._by_apid("unknown"),
            "sequence_gaps": self._gaps.total(),
            "missing_packets": self._missing.total(),
            "wrong_length": self._by_apid("too_long", "too_short"),
            "too_short": self._by_apid("too_short"),
            "undecodable": self._by_apid("undecodable"),
            "bad_time": self._by_apid("bad_time"),
            "invalid_values": self._by_apid("invalid_values"),
        }

    def warnings(self) -> list[str]:
        """One sentence for each APID and kind of trouble."""
        found = [
            (
                apid,
                f"{_some(self._missing[apid], 'packet')} missing in {_some(gaps, 'sequence gap')}",
            )
            for apid, gaps in self._gaps.items()
        ]
        for (trouble, apid), count in self._troubles.items():
            sentence = _SENTENCES[trouble].format(
                packets=_some(count, "packet"),
                values=_some(count, "value"),
                detail=self._details[trouble, apid],
            )
            found.append((apid, sentence))
        return [f"APID {apid}: {sentence}." for apid, sentence in sorted(found)]

    def carry_over(self) -> "PacketReport":
        """A report that starts at zero, but finds a gap between this one's packets and its own."""
        report = PacketReport()
        report._last, report.segmenting = dict(self._last), self.segmenting
        return report

    def follows_on(self, apid: int, count: int, time: int) -> bool:
        """`follow` for the usual case: one packet with a time, next in its sequence."""
        last = self._last.get(apid)
        if is_next := last is None or count == (last.sequence_count + 1) % SEQUENCE_COUNTS:
            self._last[apid] = _Last(count, time)
        return is_next

    def note(self, trouble: Trouble, apid: int, count: int, detail: str = "") -> None:
        """The first `detail` is kept as the example."""
        if count:
            self._troubles[trouble, apid] += count
            self._details.setdefault((trouble, apid), detail)

    def follow(
        self,
        apid: int,
        counts: NDArray[np.int64],
        times: NDArray[np.int64],
        timed: NDArray[np.bool_],
    ) -> None:
        """Looks for gaps in one APID's packets, given as they came. `timed` marks known times."""
        last = self._last.get(apid)
        if last:
            counts, times = np.append(last.sequence_count, counts), np.append(last.time, times)
            timed = np.append(True, timed)
        if not timed.any():
            return  # nothing of this APID was ever stored, so nothing is missing from the store
        # A skipped packet was not lost. It borrows the time of the packet before it.
        times = times[np.maximum.accumulate(np.where(timed, np.arange(len(timed)), timed.argmax()))]
        positions = _unwrap(counts, times)
        ordered, first = np.unique(positions, return_index=True)
        for hole in np.flatnonzero(np.diff(ordered) > 1):
            before, after = first[hole], first[hole + 1]
            missing = int(positions[after] - positions[before]) - 1
            seen_earlier = last and -_LATE <= positions[after] <= 0
            restarted = counts[after] == 0 and missing > _LATE
            if times[before] <= times[after] and not seen_earlier and not restarted:
                self._add_gap(Gap(apid, missing, int(times[before]), int(times[after])))
        newest = 1 + positions[1:].argmax() if last else positions.argmax()
        if not (last and -_LATE <= positions[newest] < 0):
            self._last[apid] = _Last(int(counts[newest]), int(times[newest]))

    def _add_gap(self, gap: Gap) -> None:
        self._gaps[gap.apid] += 1
        self._missing[gap.apid] += gap.missing
        if len(self.gaps) < MAX_GAPS:
            self.gaps.append(gap)

    def _by_apid(self, *troubles: Trouble) -> dict[str, int]:
        if not self._troubles:
            return {}
        apids = sorted({apid for trouble, apid in self._troubles if trouble in troubles})
        return {str(apid): sum(self._troubles[t, apid] for t in troubles) for apid in apids}


def _unwrap(counts: NDArray[np.int64], times: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each packet's place in the sequence, relative to the first.

    A 14-bit count cannot tell a long step forwards from one backwards, so there the time decides.
    """
    steps, elapsed = np.diff(counts) % SEQUENCE_COUNTS, np.diff(times)
    backwards = np.where(elapsed == 0, steps >= SEQUENCE_COUNTS // 2, elapsed < 0)
    backwards = (backwards & (steps > _LATE)) | (steps >= SEQUENCE_COUNTS - _LATE)
    return np.append(0, np.cumsum(steps - backwards * SEQUENCE_COUNTS))


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
