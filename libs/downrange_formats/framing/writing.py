"""Framing packets: commands on their way up, and the demo's telemetry on its way down."""

import struct
from binascii import crc_hqx

from downrange_formats.ccsds import HEADER_BYTES, IDLE_APID, space_packet
from downrange_formats.errors import FormatError
from downrange_formats.framing.fprime_frames import fprime_frame
from downrange_formats.framing_options import CRC_BYTES, FramingKind

MAX_TC_FRAME_BYTES = 1_024
_TC_HEADER, _TM_HEADER = struct.Struct(">HHB"), struct.Struct(">HBBH")
MAX_COMMAND_BYTES = MAX_TC_FRAME_BYTES - _TC_HEADER.size - HEADER_BYTES - CRC_BYTES
# F Prime takes commands on this virtual channel, in frames that bypass COP-1.
_TC_CHANNEL, _BYPASS = 1, 0x2000


def command_frame(
    command: bytes, kind: FramingKind, *, apid: int, spacecraft: int, count: int
) -> bytes:
    """An F Prime command as a vehicle expects it whose downlink has this framing."""
    if kind == "fprime":
        return fprime_frame(command)
    packet = space_packet(apid, command, count, is_command=True)
    if kind == "packets":
        return packet
    if len(command) > MAX_COMMAND_BYTES:
        raise FormatError(f"a TC frame holds a command of {MAX_COMMAND_BYTES:,} bytes at most")
    size = _TC_HEADER.size + len(packet) + CRC_BYTES
    return _with_crc(
        _TC_HEADER.pack(_BYPASS | spacecraft, _TC_CHANNEL << 10 | size - 1, 0) + packet
    )


def tm_frame(packets: bytes, *, size: int, spacecraft: int, count: int) -> bytes:
    """Whole packets on virtual channel 1, and an idle packet to the frame's end."""
    room = size - _TM_HEADER.size - CRC_BYTES - len(packets)
    if room and room <= HEADER_BYTES:
        raise FormatError(f"{len(packets):,} bytes of packets do not fit a frame of {size:,}")
    idle = space_packet(IDLE_APID, b"\x55" * (room - HEADER_BYTES)) if room else b""
    header = _TM_HEADER.pack(spacecraft << 4 | 1 << 1, count % 256, count % 256, 0x1800)
    return _with_crc(header + packets + idle)


def _with_crc(frame: bytes) -> bytes:
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(CRC_BYTES)
