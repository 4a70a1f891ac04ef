"""F Prime's own frames: a start word, a length, one F Prime packet and a CRC-32."""

import re
import struct
from zlib import crc32

from downrange_formats.ccsds import MAX_DATA_BYTES, space_packet
from downrange_formats.framing.stream import Deframer, Lull, Tally, Verdict

START = bytes.fromhex("deadbeef")
_HEADER, _CRC = struct.Struct(">4sI"), struct.Struct(">I")
# F Prime's packets have some 500 bytes. One that says it has far more may have a damaged length.
_USUAL_BYTES = 4_096
_UNKNOWN_APID = 0xFF


def fprime_frame(packet: bytes) -> bytes:
    framed = _HEADER.pack(START, len(packet)) + packet
    return framed + _CRC.pack(crc32(framed))


class FprimeFrames(Deframer):
    """Each packet is put into a space packet, as F Prime 4 does it: its descriptor is the APID.

    The sequence count stays 0, so that a packet has the same bytes whenever it is received.
    """

    def __init__(self, tally: Tally) -> None:
        super().__init__(tally, re.compile(re.escape(START)), len(START))

    def _judge(self, at: int, lull: Lull) -> tuple[Verdict, int]:
        verdict, end = self._check(at)
        if verdict is Verdict.WAIT and lull and end > at + _USUAL_BYTES:
            # Waiting for all that it claims would hold up a slow link for minutes.
            inside = (each.start() for each in self._start.finditer(self._data, at + 1))
            if any(self._check(each)[0] is Verdict.SOUND for each in inside):
                verdict = Verdict.NOISE
        is_given_up = verdict is Verdict.NOISE or (verdict is Verdict.WAIT and lull is Lull.END)
        self.tally.bad_frames += is_given_up and self._data.startswith(START, at)
        return verdict, end

    def _check(self, at: int) -> tuple[Verdict, int]:
        data = self._data
        if at + _HEADER.size > len(data):
            return Verdict.WAIT, at
        start, length = _HEADER.unpack_from(data, at)
        stop = at + _HEADER.size + length
        if start != START or not 0 < length <= MAX_DATA_BYTES:
            return Verdict.NOISE, at
        if (end := stop + _CRC.size) > len(data):
            return Verdict.WAIT, end
        is_sound = crc32(data[at:stop]) == _CRC.unpack_from(data, stop)[0]
        return Verdict.SOUND if is_sound else Verdict.NOISE, end

    def _take(self, at: int, end: int) -> None:
        packet = self._data[at + _HEADER.size : end - _CRC.size]
        # A descriptor has two bytes or four. 0 would be a command, which never comes down.
        descriptor = int.from_bytes(packet[:2]) or int.from_bytes(packet[:4])
        self.tally.frames += 1
        self._packets.append(
            space_packet(descriptor if descriptor < 2047 else _UNKNOWN_APID, packet)
        )
