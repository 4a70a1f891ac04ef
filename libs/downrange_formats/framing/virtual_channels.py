"""Taking the packets out of one virtual channel's frames.

Each frame points to the first packet that begins in it. A packet that spans frames is believed only
if it ends exactly where that pointer says, so a lost frame never joins two packets into one.
"""

from downrange_formats.ccsds import HEADER_BYTES, IDLE_APID, MAX_DATA_BYTES
from downrange_formats.framing.stream import Tally
from downrange_formats.framing_options import CONTROL_FIELD_BYTES, MAX_FRAME_BYTES

NO_START, ONLY_IDLE = 0x7FF, 0x7FE
# An encapsulation packet of one byte, which fills a gap that is too small for an idle packet.
_IDLE_BYTE = 0xE0
_ZEROS = bytes(HEADER_BYTES)
_MOST_HELD = 2 * (MAX_DATA_BYTES + MAX_FRAME_BYTES)


class VirtualChannel:
    def __init__(self, tally: Tally, control_field: bool | None) -> None:
        """`control_field` says whether the zones that it is given still end in one."""
        self._tally, self._control_field = tally, control_field
        self._held: list[bytes] = []
        """From the start of a packet on, a piece of each frame."""
        self._held_bytes = 0

    def take(self, pointer: int, zone: bytes) -> list[bytes]:
        if pointer == ONLY_IDLE:
            return []
        if pointer == NO_START:
            return self._go_on(zone)
        if pointer >= len(zone):
            return self.interrupt()
        packets = self._complete(zone[:pointer]) if self._held else []
        # While it is not known what the last bytes are, they wait for the next frame.
        stop = len(zone) - CONTROL_FIELD_BYTES * (self._control_field is not False)
        found, end = _split(zone, pointer, stop)
        if end is None:
            # Without a CRC this is the only sign of damage, which may lie in the packet before.
            self._tally.cut_packets += 1
            found = found[:-1]
        elif end < stop or self._control_field is None:
            self._hold(zone[end:])
        return packets + [each for each in found if not _is_idle(each)]

    def release(self) -> list[bytes]:
        """Those that are whole, and only wait to learn whether frames have a control field."""
        found = self._whole(b"", bool(self._control_field))
        if found is None and self._control_field is None and len(self._held) > 1:
            found = self._whole(b"", True)
        if found is not None:
            self._held, self._held_bytes = [], 0
        return found or []

    def interrupt(self) -> list[bytes]:
        """A frame is missing, or the stream has ended."""
        found = self.release()
        self._drop()
        return found

    def _go_on(self, zone: bytes) -> list[bytes]:
        if not self._held:
            return []
        self._hold(zone)
        if self._held_bytes > _MOST_HELD:
            self._drop()
        elif self._control_field is not None:
            trailers = len(self._held) * CONTROL_FIELD_BYTES * self._control_field
            header = self._joined(self._held[:2], self._control_field)[:HEADER_BYTES]
            if self._held_bytes - trailers >= int.from_bytes(header[4:]) + HEADER_BYTES + 1:
                return self.interrupt()
        return []

    def _complete(self, rest: bytes) -> list[bytes]:
        ways = (False, True) if self._control_field is None else (self._control_field,)
        fitting = {way: found for way in ways if (found := self._whole(rest, way)) is not None}
        if not fitting:
            self._drop()
            return []
        if len(fitting) == 1:
            [self._control_field] = fitting
        self._held, self._held_bytes = [], 0
        return min(fitting.values(), key=len)

    def _whole(self, rest: bytes, has_control_field: bool) -> list[bytes] | None:
        """What is held, with `rest` after it, if that is whole packets and no more."""
        data = self._joined(self._held, has_control_field) + rest
        found, end = _split(data, 0, len(data))
        return [each for each in found if not _is_idle(each)] if end == len(data) else None

    @staticmethod
    def _joined(pieces: list[bytes], has_control_field: bool) -> bytes:
        stop = -CONTROL_FIELD_BYTES if has_control_field else None
        return b"".join(each[:stop] for each in pieces)

    def _hold(self, piece: bytes) -> None:
        self._held.append(piece)
        self._held_bytes += len(piece)

    def _drop(self) -> None:
        start = self._joined(self._held[:2], self._control_field is not False)
        self._tally.cut_packets += len(start) > 1 and not _is_idle(start)
        self._held, self._held_bytes = [], 0


def _split(data: bytes, at: int, stop: int) -> tuple[list[bytes], int | None]:
    """The whole packets from `at` up to `stop`, and where they end. None if no packet follows."""
    found: list[bytes] = []
    while at < stop:
        if data[at] >> 5:
            if data[at] != _IDLE_BYTE:
                return found, None
            at += 1
            continue
        if at + HEADER_BYTES >= stop:
            break
        length = data[at + 4] << 8 | data[at + 5]
        # Some senders fill a frame with zeros.
        if not length and data.startswith(_ZEROS, at):
            return found, stop if data.count(0, at, stop) == stop - at else None
        if (end := at + length + HEADER_BYTES + 1) > stop:
            break
        found.append(data[at:end])
        at = end
    return found, at


def _is_idle(packet: bytes) -> bool:
    return (packet[0] << 8 | packet[1]) & IDLE_APID == IDLE_APID
