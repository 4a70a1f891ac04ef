"""What every deframer does: walk a stream of bytes, take its units, and count what is skipped.

A unit is a frame or a bare packet. One that has no checksum is proven only by the unit that follows
it. If noise follows instead, the unit is *doubtful*: it may be whole, or have been cut short and so
end in another's bytes. It is held until the next good unit shows which.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto

LISTED_STRETCHES = 10
# After so much noise, whatever comes next says nothing about a doubtful unit.
_FAR_BYTES = 2**17


class Lull(IntEnum):
    """For how long nothing has come. A deframer has no clock, so its caller tells it."""

    NONE = 0
    PAUSE = 1
    """A moment. What ends exactly here is taken to be whole."""
    SILENCE = 2
    """So long that nothing should be held back for what may follow."""
    END = 3


class Verdict(Enum):
    WAIT = auto()
    NOISE = auto()
    DOUBTFUL = auto()
    SOUND = auto()


@dataclass(slots=True)
class Tally:
    bytes: int = 0
    frames: int = 0
    bad_frames: int = 0
    lost_frames: int = 0
    """Those that the frame counts show to be missing. The bad ones are among them."""
    packets: int = 0
    cut_packets: int = 0
    """Those whose start came in a good frame, and whose rest did not."""
    skipped_bytes: int = 0
    stretches: int = 0
    first_stretches: list[tuple[int, int]] = field(default_factory=list)
    """Where the first skipped stretches begin and end in their stream."""


class Deframer(ABC):
    """Positions are offsets into `_data`, which holds no more than some unit's look ahead."""

    def __init__(self, tally: Tally, start: re.Pattern[bytes], start_bytes: int) -> None:
        """Every unit that is searched for begins with a match of `start`, of `start_bytes`."""
        self.tally = tally
        self._start, self._start_bytes = start, start_bytes
        self._data = b""
        self._at = self._counted = self._dropped = 0
        self._in_step = True
        """Whether `_at` is the start of the stream, or the end of a good unit."""
        self._skipping = 0
        """The length so far of the stretch that is being skipped."""
        self._doubtful: tuple[int, int] | None = None
        self._packets: list[bytes] = []

    def feed(self, data: bytes = b"", lull: Lull = Lull.NONE) -> list[bytes]:
        """The space packets that are now known to be whole. Idle ones in frames are left out."""
        self.tally.bytes += len(data)
        self._data += data
        self._walk(lull)
        if lull is Lull.END:
            self._at = len(self._data)
        if lull >= Lull.SILENCE:
            if self._doubtful and (lull is Lull.END or self._at >= self._doubtful[1]):
                self._resolve(None)
            self._flush(lull)
        if not self._doubtful:
            self._skip_to(self._at)
            self._data, self._dropped = self._data[self._at :], self._dropped + self._at
            self._at = self._counted = 0
        found, self._packets = self._packets, []
        self.tally.packets += len(found)
        return found

    @property
    def held_bytes(self) -> int:
        return len(self._data)

    @abstractmethod
    def _judge(self, at: int, lull: Lull) -> tuple[Verdict, int]:
        """Whether a unit begins here, and where it ends."""

    @abstractmethod
    def _take(self, at: int, end: int) -> None:
        """Add a good unit's packets to `_packets`."""

    def _take_run(self, at: int) -> int:
        """A fast path for units that are plainly sound. Returns where they end."""
        return at

    def _was_whole(self, at: int, end: int, following: int) -> bool:
        """Whether a doubtful unit is to be believed, given where the next good one begins."""
        return True

    def _note_damage(self, skipped: int) -> None:  # noqa: B027
        """A unit was judged to be damaged, or a skipped stretch of this length has ended."""

    def _flush(self, lull: Lull) -> None:  # noqa: B027
        """Give up waiting for the frames that would prove a packet."""

    def _walk(self, lull: Lull) -> None:
        while True:
            if self._in_step:
                self._at = self._counted = self._take_run(self._at)
            at = self._at
            if at >= len(self._data):
                return
            verdict, end = self._judge(at, lull)
            if verdict is Verdict.WAIT and lull is not Lull.END:
                return
            if verdict in (Verdict.SOUND, Verdict.DOUBTFUL):
                self._resolve(at)
                self._skip_to(at)
            elif self._doubtful and at > self._doubtful[1] + _FAR_BYTES:
                self._resolve(None)
            self._in_step = verdict is Verdict.SOUND
            if self._in_step:
                self._accept(at, end)
            else:
                self._doubtful = (at, end) if verdict is Verdict.DOUBTFUL else self._doubtful
                self._at = self._candidate(at + 1)

    def _candidate(self, at: int) -> int:
        if found := self._start.search(self._data, at):
            return found.start()
        # A start may have begun to arrive.
        return max(at, len(self._data) - self._start_bytes + 1)

    def _accept(self, at: int, end: int) -> None:
        if self._skipping:
            self._note_damage(self._skipping)
        self._take(at, end)
        self._at, self._counted, self._skipping = max(self._at, end), end, 0

    def _resolve(self, following: int | None) -> None:
        if self._doubtful:
            (at, end), self._doubtful = self._doubtful, None
            if following is None or (following >= end and self._was_whole(at, end, following)):
                self._accept(at, end)
            else:
                self._note_damage(0)

    def _skip_to(self, at: int) -> None:
        if (count := at - self._counted) <= 0:
            return
        tally, end = self.tally, self._dropped + at
        tally.stretches += not self._skipping
        tally.skipped_bytes += count
        self._skipping, self._counted = self._skipping + count, at
        if tally.stretches <= LISTED_STRETCHES:
            tally.first_stretches[tally.stretches - 1 :] = [(end - self._skipping, end)]


def byte_pattern(allowed: Iterable[Iterable[int]]) -> bytes:
    """A regular expression, from the values that each byte may have."""
    return b"".join(b"[%b]" % b"".join(b"\\x%02x" % v for v in sorted(each)) for each in allowed)
