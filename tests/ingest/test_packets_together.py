"""Messages of packets that are decoded together give what each gives alone."""

import random
from collections import deque

import pytest

from downrange.messages import CCSDS
from downrange_cli.demo import mission
from downrange_formats.xtce import DecodeOptions, Decoder
from downrange_ingest import handler
from downrange_ingest.batch import Batch
from downrange_ingest.decoding.message import Route
from downrange_runtime.topology import Message

DECODER = Decoder(mission.xtce(), DecodeOptions())
PACKETS = [each.tobytes() for each in mission.packets(60)]
UNKNOWN, IDLE = bytes.fromhex("0863c000000000"), bytes.fromhex("07ffc000000000")


def message(body, **properties):
    return Message("realtime.1", body, CCSDS, **properties)


FAULTS = {
    "none": lambda first, second: [message(first), message(second, redelivered=True)],
    "empty": lambda first, second: [message(b""), message(first + second)],
    "gap": lambda _, second: [message(second)],
    "swapped": lambda first, second: [message(second), message(first)],
    "twice": lambda first, second: [message(first), message(first + second)],
    "cut": lambda first, second: [message(first + second[:9]), message(second[9:])],
    "unknown": lambda first, second: [message(first + UNKNOWN + second)],
    "idle": lambda first, second: [message(first + IDLE + second)],
    "json": lambda *two: [Message("realtime.1", b'{"channels": {}}'), message(b"".join(two))],
    "replace": lambda *two: [
        message(b"".join(two), headers={"replace": {"id": "a", "begin": 0, "end": 1}})
    ],
}


def decode(gatherings):
    ingest, found = handler.TelemetryHandler(None, None, None, ["realtime"]), []
    for messages in gatherings:
        decoded = ingest._decode(Route("realtime", 1), deque(enumerate(messages)), DECODER)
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
            found.append(repr((channels, hints, batch.replace, batch.redelivered, told)))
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
    assert all(taken) or fault != "none"
    monkeypatch.setattr(handler, "decode_together", lambda *_: None)
    assert together == decode(gatherings)
