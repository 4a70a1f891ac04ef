"""Messages of packets that are decoded together give what each gives alone."""

import random
from collections import deque
from dataclasses import replace

import pyarrow as pa
import pytest

from downrange.messages import CCSDS
from downrange_cli.demo import mission
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from downrange_ingest import handler
from downrange_ingest.batch import Batch
from downrange_ingest.decoding import frames
from downrange_ingest.decoding.message import Route
from downrange_runtime.topology import SENT, Message
from downrange_telemetry import packets
from tests.formats import xtce_writer as xtce

DECODER = Decoder(mission.xtce(), DecodeOptions())
PACKETS = [each.tobytes() for each in mission.packets(60)]
UNKNOWN, IDLE = bytes.fromhex("0863c000000000"), bytes.fromhex("07ffc000000000")


def message(body, headers=(), **properties):
    return Message("realtime.1", body, CCSDS, {SENT: 10**12, **dict(headers)}, **properties)


def longer(packet):
    return packet[:4] + (len(packet) - 6).to_bytes(2) + packet[6:] + b"x"


FAULTS = {
    "none": lambda first, second: [message(first), message(second, redelivered=True)],
    "empty": lambda first, second: [message(b""), message(first + second)],
    "gap": lambda _, second: [message(second)],
    "swapped": lambda first, second: [message(second), message(first)],
    "twice": lambda first, second: [message(first), message(first + second)],
    "cut": lambda first, second: [message(first + second[:9]), message(second[9:])],
    "unknown": lambda first, second: [message(first + UNKNOWN + second)],
    "short": lambda first, second: [message(first[:4] + b"\0\1ab"), message(second)],
    "long": lambda first, second: [message(longer(first)), message(second)],
    "idle": lambda first, second: [message(first + IDLE + second)],
    "json": lambda *two: [Message("realtime.1", b'{"channels": {}}'), message(b"".join(two))],
    "replace": lambda *two: [
        message(b"".join(two), headers={"replace": {"id": "a", "begin": 0, "end": 1}})
    ],
}


def decode(gatherings, decoder=DECODER):
    route, sequence, found = Route("realtime", 1), PacketReport(), []
    for messages in gatherings:
        decoded = handler.decode_some(route, deque(enumerate(messages)), decoder, sequence)
        sequence = handler.sequence_after(decoded.values(), sequence)
        for batch, report in decoded.values():
            if not isinstance(batch, Batch):
                found.append(str(batch))
                continue
            samples = batch.samples.sorted()
            channels = {
                name: (samples.beg[s].tolist(), samples.end[s].tolist(), samples[s].values())
                for name, s in samples.spans()
            }
            hints = {name: batch.hints.get(name) for name in channels}
            told = report and (report.counts(), report.warnings(), report.gaps)
            kept = [
                document
                for source, lot in batch.lots("realtime")
                for document in packets.encode(1, source, lot)
            ]
            found.append(repr((channels, hints, kept, batch.replace, batch.redelivered, told)))
    return found


@pytest.mark.parametrize("fault", FAULTS)
def test_together_equals_alone(fault, monkeypatch):
    rng, packets, gatherings = random.Random(fault), iter(PACKETS), []
    for place in None, 0, 2, 4, None:
        sizes = [rng.randint(1, 2) for _ in range(4)]
        messages = []
        for index, size in enumerate([*sizes, 0]):
            if index == place:
                messages += FAULTS[fault](next(packets), next(packets))
            if size:
                messages.append(message(b"".join(next(packets) for _ in range(size))))
        gatherings.append(messages)
    taken, fast = [], handler.decode_together

    def watched(*arguments):
        taken.append(fast(*arguments))
        return taken[-1]

    monkeypatch.setattr(handler, "decode_together", watched)
    together = decode(gatherings)
    assert taken[0]
    assert all(taken) or fault == "cut"
    monkeypatch.setattr(handler, "decode_together", lambda *_: None)
    assert together == decode(gatherings)
    monkeypatch.setattr(handler, "decode_single", lambda *_: None)
    assert together == decode(gatherings)


def test_samples_of_several_apids_and_layouts_find_their_messages(monkeypatch):
    types = xtce.integer("end"), xtce.integer("N"), xtce.binary("NAME", xtce.dynamic("N", slope=8))
    containers = xtce.housekeeping("end"), xtce.housekeeping("N", "NAME", apid=2, name="TEXT")
    decoder = Decoder(xtce.document(types, *containers), DecodeOptions())
    packets = [
        xtce.packet(body, apid=apid, count=count, time=count)
        for count in range(6)
        for apid, body in ((1, bytes([count])), (2, b"\x01a" if count % 2 else b"\x02bc"))
    ]
    messages = [message(b"".join(packets[start : start + 3])) for start in range(0, 12, 3)]
    assert handler.decode_together(messages, decoder, PacketReport())
    together = decode([messages], decoder)
    monkeypatch.setattr(handler, "decode_together", lambda *_: None)
    assert together == decode([messages], decoder)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("odd", [None, [None], [[1]]])
def test_a_short_frame_decodes_as_any_other(rows, odd):
    def decoded(*given):
        samples, hints = frames.decode_frames(given)
        columns = samples.chn, samples.beg, samples.end, samples.kind
        return repr((samples.names, [each.tolist() for each in columns], samples.values(), hints))

    [frame] = DECODER.decode(b"".join(PACKETS[:rows]), PacketReport())
    more = {"u": [2**63 + 1], "f": [float("nan")], "b": [b"\0"], "t": ["x"], "on": [True]}
    for name, values in (more | ({"odd": odd} if odd else {})).items():
        frame = frame.append_column(
            name, pa.array(values * rows, pa.uint64() if name == "u" else None)
        )
    assert bool(frames.decode_short(frame)) == (odd is None)
    # Two frames take the general path.
    assert decoded(frame) == decoded(frame, frame.slice(0, 0))


@pytest.mark.parametrize("timed", [True, False])
def test_one_packet_is_logged_as_it_would_be_among_others(timed):
    one = packets.Packets.one(PACKETS[0] + b"\0", 5, -7, 10**15).numbered(2**40)
    one = replace(one, timed=one.timed & timed)
    elsewhere, source = replace(one, time=one.received), packets.Source("realtime", "v", 0)
    [alone] = packets.encode(1, source, one)
    assert alone == next(packets.encode(1, source, packets.Packets.join([one, elsewhere])))
    assert packets.decode(alone).raw.tolist() == [PACKETS[0] + b"\0"]
