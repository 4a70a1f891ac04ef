"""Frames and F Prime packets, written field by field and with nothing of ours."""

import json
import struct
from binascii import crc_hqx
from zlib import crc32

from tests.catalog.making import alias, integer, named

MARKER = bytes.fromhex("1acffc1d")
NOW_S = 1_700_000_000
CHANNELS, EVENT, FILE, PACKETIZED = 1, 2, 3, 4


def space_packet(apid, data, count=0):
    return struct.pack(">HHH", apid, 0xC000 | count % 2**14, len(data) - 1) + data


def some_packets(chance, count, sizes=(1, 9, 40, 300, 2_500)):
    """Of three APIDs, each with its own count. No two are equal."""
    counts = {apid: chance.randrange(2**14) for apid in (5, 0x0842, 700)}
    made = []
    for _ in range(count):
        counts[apid := chance.choice([*counts])] += 1
        made.append(space_packet(apid, chance.randbytes(chance.choice(sizes)), counts[apid]))
    return made


def pseudo_random(size):
    bits = [1] * 8
    while len(bits) < 8 * size:
        bits.append(bits[-1] ^ bits[-3] ^ bits[-5] ^ bits[-8])
    return bytes(int("".join(map(str, bits[at : at + 8])), 2) for at in range(0, 8 * size, 8))


class Framer:
    """TM or AOS frames, in the words of `Framing`."""

    def __init__(self, kind, frame_bytes, *, secondary=0, has_control_field=False, **options):
        self.kind, self.size, self.options = kind, frame_bytes, options
        self._secondary, self._control = secondary, b"\1\0\0\7" * has_control_field
        self._master, self._counts = 250, {}
        self._random = int.from_bytes(pseudo_random(frame_bytes + options.get("parity_bytes", 0)))
        before = 6 + secondary if kind == "tm" else 8 + options.get("insert_bytes", 0)
        self.room = frame_bytes - before - len(self._control) - 2 * options.get("crc", True)

    def zones(self, packets):
        """Each frame's first header pointer, its data, and the packets that it has part of."""
        fill = -(sum(map(len, packets)) + 7) % self.room
        stream, starts = b"", []
        for each in [*packets, space_packet(0x7FF, b"\x55" * (1 + fill))]:
            starts.append(len(stream))
            stream += each
        for at in range(0, len(stream), self.room):
            pointer = next((s - at for s in starts if at <= s < at + self.room), 0x7FF)
            spans = zip(packets, starts, strict=False)
            touched = [p for p, start in spans if start < at + self.room and start + len(p) > at]
            yield pointer, stream[at : at + self.room], touched

    def unit(self, channel, pointer, zone):
        count = self._counts[channel] = self._counts.get(channel, 252) + 1
        self._master += 1
        if self.kind == "tm":
            first = 123 << 4 | channel << 1 | bool(self._control)
            status = 0x1800 | bool(self._secondary) << 15 | pointer
            frame = struct.pack(">HBBH", first, self._master % 256, count % 256, status)
            frame += bytes([self._secondary - 1] * self._secondary)
        else:
            frame = struct.pack(">HI", 0x4000 | 123 << 6 | channel, count << 8)
            frame += b"\xab" * self.options.get("insert_bytes", 0) + pointer.to_bytes(2)
        frame += zone + self._control
        frame += crc_hqx(frame, 0xFFFF).to_bytes(2) * self.options.get("crc", True)
        frame += b"\xcd" * self.options.get("parity_bytes", 0)
        if self.options.get("derandomize"):
            frame = (int.from_bytes(frame) ^ self._random).to_bytes(len(frame))
        return MARKER * self.options.get("sync_marker", False) + frame

    def idle(self, channel):
        return self.unit(63 if self.kind == "aos" else channel, 0x7FE, b"\x55" * self.room)

    def stream(self, packets, channel=1):
        return b"".join(self.unit(channel, *zone[:2]) for zone in self.zones(packets))


def fprime_frame(packet):
    framed = b"\xde\xad\xbe\xef" + len(packet).to_bytes(4) + packet
    return framed + crc32(framed).to_bytes(4)


def time(seconds=NOW_S, useconds=0, base=2):
    return struct.pack(">HBII", base, 0, seconds, useconds)


def text(value):
    return len(value.encode()).to_bytes(2) + value.encode()


def value(id, data, when=None):
    return id.to_bytes(4) + (when or time()) + data


def fprime(descriptor, *parts, count=0):
    return space_packet(descriptor, descriptor.to_bytes(2) + b"".join(parts), count)


def _entries(key, *entries):
    return [
        {"name": name, key: id, "formalParams": [{"name": n, "type": t} for n, t in params]} | more
        for name, id, params, more in entries
    ]


F32, BOOL = {"kind": "float", "size": 32}, {"kind": "bool", "size": 8}
STRING, U32 = {"kind": "string", "size": 12}, integer(32)
VOLTS, MODE, PAIR, NAME, WIDE = range(1, 6)
SAID, DISPATCHED, COMPLETED, FAILED, INVALID = range(1, 6)
NO_OP, FAIL, IGNORE, HANG, SET = range(1, 6)
DICTIONARY = {
    "typeDefinitions": [
        alias("FwPacketDescriptorType", integer(16)),
        {
            "kind": "enum",
            "qualifiedName": "Mode",
            "representationType": integer(8),
            "enumeratedConstants": [{"name": "SAFE", "value": 0}, {"name": "RUN", "value": 1}],
        },
        {
            "kind": "struct",
            "qualifiedName": "Pair",
            "members": {
                "last": {"index": 1, "type": integer(16, signed=True), "size": 2},
                "on": {"index": 0, "type": BOOL},
            },
        },
    ],
    "constants": [
        {"qualifiedName": "ComCfg.TmFrameFixedSize", "value": 256},
        {"qualifiedName": "ComCfg.SpacecraftId", "value": 123},
    ],
    "telemetryChannels": [
        {"id": VOLTS, "name": "eps.Volts", "type": F32, "annotation": "Of the bus"},
        {"id": MODE, "name": "sat.Mode", "type": named("Mode")},
        {"id": PAIR, "name": "sat.Pair", "type": named("Pair")},
        {"id": NAME, "name": "sat.Name", "type": STRING},
        {"id": WIDE, "name": "sat.Wide", "type": integer(64)},
    ],
    "telemetryPacketSets": [
        {"name": "Usual", "members": [{"id": 7, "members": ["sat.Name", "eps.Volts"]}]}
    ],
    "events": _entries(
        "id",
        ("sat.Said", SAID, [("what", STRING)], {"severity": "WARNING_LO", "format": "It said {}"}),
        *(
            (f"disp.{name}", id, [("Opcode", U32)], {"severity": "COMMAND", "format": form})
            for name, id, form in (
                ("OpCodeDispatched", DISPATCHED, "0x{x} began"),
                ("OpCodeCompleted", COMPLETED, "0x{x} ended"),
                ("OpCodeError", FAILED, "0x{x} went wrong"),
                ("InvalidCommand", INVALID, "0x{x} is unknown"),
            )
        ),
    ),
    "commands": _entries(
        "opcode",
        ("disp.NO_OP", NO_OP, [], {"annotation": "Does <b>nothing"}),
        ("sat.FAIL", FAIL, [], {}),
        ("sat.IGNORE", IGNORE, [], {}),
        ("sat.HANG", HANG, [], {}),
        ("sat.SET", SET, [("mode", named("Mode")), ("by", integer(8, True)), ("why", STRING)], {}),
        ("eps.SET", 6, [("volts", F32), ("pair", named("Pair"))], {}),
    ),
    "containers": [{"id": 1, "name": "camera"}],
    "records": [{"id": 1, "name": "counts", "array": True, "type": integer(16)}],
}


def dictionary(**changes):
    return json.dumps(DICTIONARY | changes).encode()


def report(vehicle, name, **fields):
    """A link's status, as it goes to ingest."""
    status = {"name": name, "vehicle": vehicle, "connected": False, "running": False, "address": ""}
    status |= {"framing": "tm", "stream": "realtime", "instance": "0"}
    return {"status": status | dict.fromkeys(("since", "started", "time"), 0) | fields}
