"""CCSDS TM (132.0-B) and AOS (732.0-B) transfer frames: finding them in a stream.

On the wire a unit is the sync marker, the frame and the parity, of which only the frame must be
there. All but the marker may be randomized (131.0-B).
"""

import re
from binascii import crc_hqx
from functools import cache
from typing import NamedTuple

from downrange_formats.errors import FormatError
from downrange_formats.framing.stream import Deframer, Lull, Tally, Verdict, byte_pattern
from downrange_formats.framing.virtual_channels import VirtualChannel
from downrange_formats.framing_options import CONTROL_FIELD_BYTES, CRC_BYTES, SYNC_MARKER, Framing

HEADER_BYTES = 6
_AOS_IDLE_CHANNEL = 63
_SECONDARY_HEADER, _NOT_PACKETS, _POINTER = 0x8000, 0x4000, 0x7FF
# The values of a header's first bytes. TM's fifth is that of a frame that carries packets.
_TM_START = [*range(0x40)], *[[*range(256)]] * 3, [*range(0x18, 0x20), *range(0x98, 0xA0)]
_AOS_START = ([*range(0x40, 0x80)],)
_NEAR_COUNTS = 64


class Head(NamedTuple):
    spacecraft: int
    channel: int
    number: int
    """The count of its virtual channel."""
    master_number: int | None
    """The count over all channels, which only TM has."""

    @property
    def counts(self) -> int:
        return 2**24 if self.master_number is None else 2**8

    def step_from(self, earlier: "Head") -> int | None:
        """How many frames later it is, or None if the two have no count in common."""
        if self.channel == earlier.channel:
            return (self.number - earlier.number) % self.counts
        if self.master_number is None or earlier.master_number is None:
            return None
        return (self.master_number - earlier.master_number) % self.counts

    def may_follow(self, earlier: "Head") -> bool:
        step = self.step_from(earlier)
        return self.spacecraft == earlier.spacecraft and (step is None or 0 < step <= _NEAR_COUNTS)


def read_head(header: bytes, kind: str) -> Head | None:
    """None unless its version is that of the kind."""
    first = header[0] << 8 | header[1]
    if kind == "tm":
        return None if first >> 14 else Head(first >> 4, first >> 1 & 7, header[3], header[2])
    if first >> 14 != 1:
        return None
    return Head(first >> 6 & 0xFF, first & 63, int.from_bytes(header[2:5]), None)


def randomized(data: bytes) -> bytes:
    """It is its own inverse."""
    return (int.from_bytes(data) ^ _random_bits(len(data))).to_bytes(len(data))


@cache
def _random_bits(size: int) -> int:
    """The sequence of x^8 + x^7 + x^5 + x^3 + 1, from all ones."""
    register, bits = 0xFF, 0
    for _ in range(8 * 255):
        bits = bits << 1 | register & 1
        register = register >> 1 | ((register & 0b10101001).bit_count() & 1) << 7
    return int.from_bytes((bits.to_bytes(255) * (size // 255 + 1))[:size])


def _start_pattern(framing: Framing) -> re.Pattern[bytes]:
    if framing.sync_marker:
        return re.compile(re.escape(SYNC_MARKER))
    allowed = _TM_START if framing.kind == "tm" else _AOS_START
    masks = randomized(bytes(HEADER_BYTES)) if framing.derandomize else bytes(HEADER_BYTES)
    masked = ([v ^ mask for v in each] for each, mask in zip(allowed, masks, strict=False))
    return re.compile(byte_pattern(masked))


class TransferFrames(Deframer):
    def __init__(self, tally: Tally, framing: Framing) -> None:
        if framing.frame_bytes is None:
            raise FormatError(f"--framing {framing.kind} needs --frame-bytes")
        self._marker = SYNC_MARKER if framing.sync_marker else b""
        super().__init__(tally, _start_pattern(framing), len(self._marker) + HEADER_BYTES)
        self._framing, self._frame_bytes = framing, framing.frame_bytes
        self._unit_bytes = len(self._marker) + framing.frame_bytes + framing.parity_bytes
        self._spacecraft = framing.spacecraft
        self._channels: dict[int, VirtualChannel] = {}
        self._last: dict[int, tuple[Head, bytes]] = {}
        """Each virtual channel's last frame."""
        self._bad_in_stretch = 0

    def _judge(self, at: int, lull: Lull) -> tuple[Verdict, int]:
        end = at + self._unit_bytes
        if at + self._start_bytes > len(self._data):
            return Verdict.WAIT, end
        head = self._head(at)
        if head and end > len(self._data):
            if lull is Lull.END and self._looks_like_ours(at, head):
                self._note_damage(0)
            return Verdict.WAIT, end
        if not head or (self._framing.crc and crc_hqx(self._frame(at), 0xFFFF)):
            if self._looks_like_ours(at, head):
                self._note_damage(0)
            return Verdict.NOISE, end
        is_ours = head.spacecraft == self._spacecraft
        if self._framing.crc:
            # In noise, one CRC in 65,536 holds by chance.
            if self._marker or is_ours or self._in_step:
                return Verdict.SOUND, end
            return self._judge_by_run(at, head, 1, lull), end
        if self._marker or (is_ours and (self._in_step or self._is_next(head))):
            return self._judge_by_next(at, head, lull), end
        return self._judge_by_run(at, head, 1 if self._in_step else 2, lull), end

    def _judge_by_next(self, at: int, head: Head, lull: Lull) -> Verdict:
        """A frame surely begins here. Without a CRC, only the next shows that it is whole."""
        end = at + self._unit_bytes
        if end + self._start_bytes <= len(self._data):
            after = self._head(end)
            is_followed = after and (self._marker or after.spacecraft == head.spacecraft)
            return Verdict.SOUND if is_followed else Verdict.DOUBTFUL
        if lull and end == len(self._data):
            starts = self._start.finditer(self._data, at + 1)
            inside = (self._head(each.start()) for each in starts)
            if not any(
                each and each.may_follow(head) and each.step_from(head) == 1 for each in inside
            ):
                return Verdict.SOUND
        return Verdict.DOUBTFUL if lull >= Lull.SILENCE else Verdict.WAIT

    def _judge_by_run(self, at: int, head: Head, needed: int, lull: Lull) -> Verdict:
        """It may be noise that looks like a header, unless so many more follow at its distance."""
        for count in range(needed):
            at += self._unit_bytes
            if at + self._start_bytes > len(self._data):
                has_evidence = bool(count) or self._framing.crc or self._in_step
                is_over = lull >= Lull.SILENCE and at <= len(self._data)
                return Verdict.SOUND if has_evidence and is_over else Verdict.WAIT
            if not (after := self._head(at)) or not after.may_follow(head):
                return Verdict.NOISE
            head = after
        return Verdict.SOUND

    def _was_whole(self, at: int, end: int, following: int) -> bool:
        """If frames are missing and the rest is out of line, it may have the end of one."""
        own, after = self._head(at), self._head(following)
        assert own and after
        step = after.step_from(own)
        is_next = self._is_next(after, 1) if step is None else step == 1
        return is_next or not (following - end) % self._unit_bytes

    def _is_next(self, head: Head, most: int = 3) -> bool:
        last = self._last.get(head.channel)
        held = self._doubtful and self._head(self._doubtful[0])
        earlier = (each for each in (held, last and last[0]) if each)
        return any(0 < (head.step_from(each) or 0) <= most for each in earlier)

    def _looks_like_ours(self, at: int, head: Head | None) -> bool:
        """Whether what failed here is a bad frame, and not mere noise."""
        if self._marker:
            return self._data.startswith(self._marker, at)
        is_in_line = not (self._skipping + at - self._counted) % self._unit_bytes
        return bool(head and is_in_line and head.spacecraft == self._spacecraft)

    def _note_damage(self, skipped: int) -> None:
        if not skipped:
            self.tally.bad_frames += 1
            self._bad_in_stretch += 1
            return
        # A stretch of whole frames was frames, also where their headers are damaged.
        if not skipped % self._unit_bytes:
            self.tally.bad_frames += max(0, skipped // self._unit_bytes - self._bad_in_stretch)
        self._bad_in_stretch = 0

    def _head(self, at: int) -> Head | None:
        if not self._data.startswith(self._marker, at):
            return None
        header = self._data[at + len(self._marker) : at + self._start_bytes]
        if len(header) < HEADER_BYTES:
            return None
        header = randomized(header) if self._framing.derandomize else header
        return read_head(header, self._framing.kind)

    def _frame(self, at: int) -> bytes:
        start = at + len(self._marker)
        frame = self._data[start : start + self._frame_bytes]
        return randomized(frame) if self._framing.derandomize else frame

    def _take(self, at: int, end: int) -> None:
        framing, frame = self._framing, self._frame(at)
        head = read_head(frame, framing.kind)
        assert head
        self.tally.frames += 1
        if head.spacecraft != self._spacecraft:
            self._flush(Lull.END)
            self._spacecraft, self._last = head.spacecraft, {}
        if head.channel == _AOS_IDLE_CHANNEL:
            return
        before, self._last[head.channel] = self._last.get(head.channel), (head, frame)
        if before and before[1] == frame:
            return
        step = head.step_from(before[0]) if before else 1
        self.tally.lost_frames += _lost(head, step or 0)
        if framing.virtual_channels and head.channel not in framing.virtual_channels:
            return
        if not (channel := self._channels.get(head.channel)):
            control_field = framing.control_field if framing.kind == "aos" else False
            channel = self._channels[head.channel] = VirtualChannel(self.tally, control_field)
        if step != 1:
            self._packets += channel.interrupt()
        if zone := self._packet_zone(frame):
            self._packets += channel.take(*zone)

    def _packet_zone(self, frame: bytes) -> tuple[int, bytes] | None:
        """The first header pointer, and the bytes that it points into."""
        stop = len(frame) - CRC_BYTES * self._framing.crc
        if self._framing.kind == "aos":
            start = HEADER_BYTES + self._framing.insert_bytes + 2
            return int.from_bytes(frame[start - 2 : start]) & _POINTER, frame[start:stop]
        status, start = frame[4] << 8 | frame[5], HEADER_BYTES
        if status & _NOT_PACKETS:
            return None
        if status & _SECONDARY_HEADER:
            start += 1 + (frame[start] & 0x3F)
        return status & _POINTER, frame[start : stop - CONTROL_FIELD_BYTES * (frame[1] & 1)]

    def _flush(self, lull: Lull) -> None:
        for each in self._channels.values():
            self._packets += each.interrupt() if lull is Lull.END else each.release()


def _lost(head: Head, step: int) -> int:
    """A count that goes back is a late frame or a restart, and no loss."""
    is_back = step > (head.counts - 8 if head.counts == 2**8 else head.counts // 2)
    is_restart = head.number == 0 and not head.master_number and step > 16
    return 0 if is_back or is_restart else max(0, step - 1)
