import json
import random

import pytest

from downrange_formats.errors import FormatError
from downrange_formats.xtce import DecodeOptions, Decoder, Gap, PacketReport
from tests.formats.xtce_writer import (
    binary,
    decode,
    document,
    dynamic,
    housekeeping,
    integer,
    packet,
    samples,
)

XTCE = document(
    [integer("A"), integer("N"), binary("BLOB", dynamic("N", slope=8, intercept=-8))],
    housekeeping("A"),
    housekeeping("N", "BLOB", apid=2, name="Dump"),
)
DECODER = Decoder(XTCE, DecodeOptions())


def numbered(numbers):
    """Packets from a count that never wraps, one a second; or from pairs of count and time."""
    pairs = [n if isinstance(n, tuple) else (n, n) for n in numbers]
    return b"".join(packet("00", count=count, time=time) for count, time in pairs)


def test_trouble_is_counted_and_said_once_and_the_other_packets_are_kept():
    frames, report = decode(
        XTCE,
        packet("01", count=0, time=10),
        packet("55", apid=2047),
        packet("00", apid=9, count=0),
        packet("00", apid=9, count=7),
        packet("02ffff", count=1, time=11),
        packet("", count=2, time=12),
        packet("03", count=3, time=13),
        packet("04", count=6, time=16),
        packet("00", apid=2),
    )
    assert samples(frames) == {"A": [1, 2, 3, 4]}
    assert json.loads(json.dumps(report.counts())) == {
        "packets": 9,
        "decoded": 4,
        "idle": 1,
        "unknown_apids": {"9": 2},
        "sequence_gaps": 1,
        "missing_packets": 2,
        "wrong_length": {"1": 2},
        "too_short": {"1": 1},
        "undecodable": {"2": 1},
        "bad_time": {},
        "invalid_values": {},
    }
    assert report.gaps == [Gap(apid=1, missing=2, beg=13_000_000, end=16_000_000)]
    assert report.warnings() == [
        "APID 1: 2 packets missing in 1 sequence gap.",
        "APID 1: decoded 1 packet longer than defined (such as 13 bytes instead of 11); "
        "check the definition.",
        "APID 1: skipped 1 packet shorter than defined (such as one of 10 bytes).",
        "APID 2: skipped 1 packet that could not be decoded (the size of 'BLOB' is negative).",
        "APID 9: skipped 2 packets that no container of the XTCE describes.",
    ]


def test_packets_of_one_container_share_a_frame_in_their_own_order():
    bodies = ["03aabb", "02cc", "09ffff", "02ddee", "01"]
    [frame], report = decode(XTCE, *(packet(body, apid=2) for body in bodies))
    assert frame["BLOB"].to_pylist() == [b"\xaa\xbb", b"\xcc", b"\xdd", b""]
    assert (report.counts()["wrong_length"], report.counts()["too_short"]) == ({"2": 2}, {"2": 1})


@pytest.mark.parametrize(
    ("calls", "missing"),
    [
        pytest.param([[16_382, 16_383, 16_384, 16_385]], [], id="wrap"),
        pytest.param([[16_382, 16_386]], [3], id="gap-over-the-wrap"),
        pytest.param([[1, 2, 2, 1, 3], [3], [1, 2, 3, 4]], [], id="repeats"),
        pytest.param([[1, 3, 2, 7, 4]], [2], id="out-of-order"),
        pytest.param([random.Random(1).sample(range(5000), 5000), [5000]], [], id="shuffled"),
        pytest.param([[*range(1000, 2000), *range(1000)]], [], id="halves-swapped"),
        pytest.param([[1], [2], [5], [6]], [2], id="across-calls"),
        pytest.param([[1, 3], [2], [4]], [1], id="late-in-a-later-call"),
        pytest.param([[5000], [10, 11], [13]], [1], id="replay-of-older-packets"),
        pytest.param([[1, 12_002]], [12_000], id="long-outage"),
        pytest.param([[(5000, 1), (0, 2), (1, 3)]], [], id="count-restarts"),
        pytest.param([[(1, 900), (2, 0), (3, 1), (5, 3)]], [1], id="clock-restarts"),
    ],
)
def test_sequence_gaps(calls, missing):
    report = PacketReport()
    for numbers in calls:
        DECODER.decode(numbered(numbers), report)
    assert [gap.missing for gap in report.gaps] == missing


def test_the_list_of_gaps_is_bounded_and_the_counts_are_not():
    _, report = decode(XTCE, numbered(range(0, 4503, 3)))
    assert (len(report.gaps), report.gaps[0].beg) == (1000, 0)
    assert (report.counts()["sequence_gaps"], report.counts()["missing_packets"]) == (1500, 3000)


def test_a_carried_over_report_keeps_only_the_sequence():
    _, first = decode(XTCE, numbered([1, 3]))
    second = first.carry_over()
    assert second.counts() == PacketReport().counts()
    DECODER.decode(numbered([7]), second)
    assert second.gaps == [Gap(1, 3, 3_000_000, 7_000_000)]
    DECODER.decode(numbered([9]), first)
    assert [gap.missing for gap in first.gaps] == [1, 5]


def test_a_cut_message_leaves_the_report_untouched():
    report = PacketReport()
    with pytest.raises(FormatError, match="packet 3, at byte 22, is cut short"):
        DECODER.decode(numbered([1, 5, 6])[:-1], report)
    assert DECODER.decode(b"", report) == []
    assert report.counts() == PacketReport().counts()


def test_prefixes_are_skipped():
    frames, _ = decode(XTCE, b"\xff\xff", packet("01"), b"\xff\xff", packet("02"), prefix_bytes=2)
    assert samples(frames) == {"A": [1, 2]}
