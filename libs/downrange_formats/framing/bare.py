"""Space packets with nothing around them.

They have no marker and no checksum, and one byte in eight could begin one. So the evidence for a
packet is its neighbours: that headers follow it, and that their APIDs, lengths and sequence counts
agree with those seen before.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

from downrange_formats.ccsds import HEADER_BYTES, SEQUENCE_COUNTS
from downrange_formats.framing.stream import Deframer, Lull, Tally, Verdict

_FIELDS = struct.Struct(">HHH")
# Noise gives so many headers in a row once in two million tries.
_CHAIN = 7
_NEAR_COUNTS = 16
# So much noise has, once in two thousand times, a header that ends just where the packets go on.
_NEAR_BYTES = 1_024
_MOST_SHAPES = 2**16
_TYPE_BIT = 0x1000
_NOT_ZEROS = rb"(?!\x00{6})[\x00-\x1f]"

_Ending = Literal["enough", "noise", "exact", "open"]
"""Why a chain of headers ends. The data may end exactly with a packet, or inside one."""


class _Header(NamedTuple):
    at: int
    end: int
    identity: int
    """The first two bytes: the APID, the type, and whether it has a secondary header."""
    number: int
    """The sequence count."""
    is_unsegmented: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.identity, self.end - self.at

    def ahead_of(self, number: int) -> int:
        return (self.number - number) % SEQUENCE_COUNTS

    def is_akin_to(self, earlier: "_Header") -> bool:
        is_next = 0 < self.ahead_of(earlier.number) <= _NEAR_COUNTS
        return self.shape == earlier.shape or (self.identity == earlier.identity and is_next)


class BarePackets(Deframer):
    def __init__(self, tally: Tally, prefix_bytes: int = 0) -> None:
        start = re.compile(b"(?s).{%d}%b" % (prefix_bytes, _NOT_ZEROS))
        super().__init__(tally, start, prefix_bytes + HEADER_BYTES)
        self._prefix = prefix_bytes
        self._shapes: set[tuple[int, int]] = set()
        self._numbers: dict[int, int] = {}
        """The last sequence count of each identity."""

    def _take_run(self, at: int) -> int:
        """Packets of a known shape that another such follows."""
        data, shapes, numbers, prefix = self._data, self._shapes, self._numbers, self._prefix
        unpack, last, overhead = _FIELDS.unpack_from, len(data) - self._start_bytes, prefix + 7
        if at > last:
            return at
        identity, sequence, length = unpack(data, at + prefix)
        if (identity, length + overhead) not in shapes:
            return at
        while (end := at + length + overhead) <= last:
            following = unpack(data, end + prefix)
            if (following[0], following[2] + overhead) not in shapes:
                break
            self._packets.append(data[at:end])
            numbers[identity] = sequence % SEQUENCE_COUNTS
            (identity, sequence, length), at = following, end
        return at

    def _judge(self, at: int, lull: Lull) -> tuple[Verdict, int]:
        chain, ending = self._chain(at, lull)
        if ending in ("exact", "open") and not lull:
            return Verdict.WAIT, at
        if not chain or chain[0].end > len(self._data):
            return Verdict.NOISE if ending == "noise" else Verdict.WAIT, at
        first, *rest = chain
        is_expected = self._is_expected(first) or any(each.is_akin_to(first) for each in rest)
        if not (self._in_step or is_expected or self._may_be_new(first, rest)):
            return Verdict.NOISE, at
        is_followed = (
            ending == "enough"
            or (ending == "exact" and (self._in_step or is_expected or bool(rest)))
            or any(
                self._is_expected(each) or any(map(each.is_akin_to, chain[:place]))
                for place, each in enumerate(rest, 1)
            )
        )
        if not is_followed and ending != "noise" and lull is not Lull.END:
            return Verdict.WAIT, at
        if self._swallows(first, rest):
            return Verdict.NOISE, at
        if is_followed and not (self._in_step or is_expected) and self._bridges(first, rest):
            return Verdict.NOISE, at
        if is_followed:
            return Verdict.SOUND, first.end
        is_likely = is_expected or (self._in_step and (first.is_unsegmented or ending == "open"))
        return Verdict.DOUBTFUL if is_likely else Verdict.NOISE, first.end

    def _take(self, at: int, end: int) -> None:
        header = self._header(at)
        assert header
        if len(self._shapes) >= _MOST_SHAPES:
            self._shapes.clear()
        self._shapes.add(header.shape)
        self._numbers[header.identity] = header.number
        self._packets.append(self._data[at:end])

    def _was_whole(self, at: int, end: int, following: int) -> bool:
        """If packets are missing behind it, the damage may well have begun inside it."""
        own = self._header(at)
        assert own
        numbers = self._numbers | {own.identity: own.number}
        chain = self._chain(following, Lull.NONE)[0]
        is_known = own.identity in self._numbers or any(e.identity == own.identity for e in chain)
        if not (is_known or self._shapes or following - end < HEADER_BYTES):
            # A stream that begins in mid-packet may begin with what looks like a header.
            return False
        # The next packet's header can still be made out, so the damage came later.
        identity, _, length = _FIELDS.unpack(self._data[end + self._prefix :][:6].ljust(6, b"\xff"))
        if identity in numbers or end + self._start_bytes + length + 1 == following:
            return True
        for each in chain:
            if each.identity in numbers and each.ahead_of(numbers.pop(each.identity)) > 1:
                return False
        return True

    def _header(self, at: int) -> _Header | None:
        if at + self._start_bytes > len(self._data):
            return None
        identity, sequence, length = _FIELDS.unpack_from(self._data, at + self._prefix)
        # A run of zeros is fill, though it reads as packets.
        if identity >> 13 or not (identity or sequence or length):
            return None
        end = at + self._start_bytes + length + 1
        return _Header(at, end, identity, sequence % SEQUENCE_COUNTS, sequence >> 14 == 3)

    def _chain(self, at: int, lull: Lull) -> tuple[list[_Header], _Ending]:
        chain: list[_Header] = []
        size = len(self._data)
        while len(chain) < _CHAIN:
            if at + self._start_bytes > size:
                return chain, "exact" if at == size else "open"
            if not (header := self._header(at)):
                return chain, "noise"
            # Noise may claim 64 kB, and waiting for those would hold up a slow link for minutes.
            if lull and header.end > size and self._is_overrun(header):
                return chain, "noise"
            chain.append(header)
            at = header.end
        return chain, "enough"

    def _is_expected(self, header: _Header) -> bool:
        if header.shape in self._shapes:
            return True
        if self._doubtful and (held := self._header(self._doubtful[0])) and header.is_akin_to(held):
            return True
        last = self._numbers.get(header.identity)
        return last is not None and 0 < header.ahead_of(last) <= _NEAR_COUNTS

    def _may_be_new(self, header: _Header, rest: Sequence[_Header]) -> bool:
        """Whether a header in a damaged stretch may be the first of its APID, and not chance."""
        held = self._doubtful and header.at < self._doubtful[1] and self._header(self._doubtful[0])
        # What a stream begins with counts only if its APID comes again.
        is_inside = held and (self._shapes or any(e.identity == held.identity for e in rest))
        if rest and all((each.identity ^ header.identity) & _TYPE_BIT for each in rest):
            return False
        is_near = self._skipping + header.at - self._counted < _NEAR_BYTES
        return header.is_unsegmented and not is_inside and (is_near or not self._shapes)

    def _bridges(self, outer: _Header, rest: Sequence[_Header]) -> bool:
        """Whether a run of packets begins inside it, and leads to those that seem to follow it."""
        joints, tried = {each.at for each in rest}, set[int]()
        for found in self._start.finditer(self._data, outer.at + 1, outer.end + self._start_bytes):
            run, at = list[_Header](), found.start()
            while not (at in joints or at in tried) and (header := self._header(at)):
                tried.add(at)
                run.append(header)
                at = header.end
            if at in joints:
                pairs = combinations([*run[-_CHAIN:], *(e for e in rest if e.at >= at)], 2)
                if any(first.at < at and later.is_akin_to(first) for first, later in pairs):
                    return True
        return False

    def _is_overrun(self, unfinished: _Header) -> bool:
        """Whether the packets go on inside what claims to be an unfinished one."""
        if unfinished.shape in self._shapes:
            return False
        if self._swallows(unfinished, ()):
            return True
        if unfinished.identity in self._numbers:
            return False
        # At the start of a stream nothing is known, and only a run of packets can tell.
        for found in self._start.finditer(self._data, unfinished.at + 1):
            run = [self._header(found.start())]
            while (last := run[-1]) and len(run) < _CHAIN:
                run.append(self._header(last.end))
                if (each := run[-1]) and run[0] and each.identity == run[0].identity:
                    if each.ahead_of(run[0].number) == 1 and each.is_unsegmented:
                        return True
                    break
        return False

    def _swallows(self, outer: _Header, rest: Sequence[_Header]) -> bool:
        """Whether a packet that its neighbours' counts show to be missing begins inside it."""
        before = self._numbers | {outer.identity: outer.number}
        after = {each.identity: each.number for each in reversed(rest)}
        shapes = {each.shape for each in (outer, *rest)}
        for identity in before.keys() | after.keys():
            low, high = before.get(identity), after.get(identity)
            if low is not None and high is not None:
                missing = (high - low - 1) % SEQUENCE_COUNTS if high != low else 0
            else:
                low, missing = low if high is None else high - 2, 1
            for inner in self._inside(outer, identity) if missing else ():
                if 0 < inner.ahead_of(low or 0) <= missing:
                    behind = self._header(inner.end)
                    is_linked = behind and (behind.identity in before or behind.identity in after)
                    if is_linked or inner.shape in shapes or inner.shape in self._shapes:
                        return True
        return False

    def _inside(self, outer: _Header, identity: int) -> Iterator[_Header]:
        at, wanted = outer.at + self._prefix, identity.to_bytes(2)
        while (at := self._data.find(wanted, at + 1, outer.end + self._prefix + 1)) >= 0:
            if header := self._header(at - self._prefix):
                yield header
