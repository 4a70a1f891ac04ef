import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_XTCE_BYTES
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from tests.formats.test_xtce_types import SCALARS
from tests.formats.xtce_writer import (
    absolute,
    aggregate,
    array,
    binary,
    compare,
    container,
    decode,
    document,
    dynamic,
    entry,
    enumerated,
    housekeeping,
    include,
    integer,
    packet,
    samples,
    tag,
    typed,
)

pytestmark = pytest.mark.filterwarnings("error")

A, X = integer("A"), integer("X")
GOOD = document([X], housekeeping("X"))
MATH = tag("DefaultCalibrator", tag("MathOperationCalibrator"))
DOUBLING = [container(f"C{n}", *[include(f"C{n + 1}")] * 2) for n in range(28)]


def with_type(*types):
    return document([*types, A], housekeeping("X"))


def with_entries(*entries, containers=()):
    return document([X, A], housekeeping(*entries), *containers)


def only_if(condition):
    return with_entries("A", entry("X", tag("IncludeCondition", condition)))


REFUSALS = {
    "the XTCE is empty": b"\n",
    "line 1: the XTCE is not well-formed XML": b"time,volts",
    "this is not XTCE: it starts with 'html'": b"<html/>",
    "has a DOCTYPE": b'<!DOCTYPE x [<!ENTITY a "b">]>' + GOOD,
    "defines no packets": b'<SpaceSystem name="SAT"/>',
    "all that inherit from it are abstract": document([]),
    "elements are nested more than 32 deep": b"<SpaceSystem>" * 40 + b"</SpaceSystem>" * 40,
    "line 11: the type 'X' is already defined on line 10": with_type(X, X),
    "no parameter 'XX'; the nearest is 'X'": with_entries("XX"),
    "line 10: sizeInBits is 'eight'": with_type(integer("X", "eight")),
    "MathOperationCalibrator must leave one value": with_type(integer("X", 8, MATH)),
    "'X' is an offset from 'APID'": with_type(
        absolute("X", tag("OffsetFrom", parameterRef="APID"))
    ),
    "time offsets are nested": with_type(absolute("X", tag("OffsetFrom", parameterRef="X"))),
    "'A' cannot be compared with 'ON'": only_if(compare("A", "ON")),
    "the limit is 256": document([integer("X" * 300)], housekeeping("X" * 300)),
    "both give a channel 'X.a'": document(
        [A, aggregate("X", a="A"), integer("X.a")], housekeeping("X", "X.a")
    ),
    "types are nested": with_type(aggregate("X", again="X")),
    "base types are nested": with_type(typed("Integer", "X", baseType="X")),
    "line 24: containers are nested": with_entries("X", containers=[container("C", base="C")]),
    "containers are nested": with_entries(include("C"), containers=[container("C", include("C"))]),
    "more than 100,000 channels": with_type(array("X", "A", 10**12)),
    "gives more than 100,000": with_type(array("X", "A", 9999, 9999)),
    "500,000 entries": with_entries(include("C0"), containers=[*DOUBLING, container("C28")]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_wrong_definition_is_refused_by_name(message):
    with pytest.raises(FormatError, match=re.escape(message)):
        decode(REFUSALS[message])


def test_an_oversized_definition_is_refused():
    with pytest.raises(FormatError, match="the limit is 67,108,864"):
        decode(GOOD.ljust(MAX_XTCE_BYTES + 1))


def test_what_no_packet_uses_may_be_unsupported():
    xtce = document([X, integer("UNUSED", 8, MATH)], housekeeping("X"))
    assert samples(decode(xtce, packet("07"))[0]) == {"X": [7]}


def test_a_wild_array_size_costs_only_its_packet():
    xtce = document([A, integer("N", 64), array("X", "A", dynamic("N"))], housekeeping("N", "X"))
    frames, report = decode(xtce, packet("ff" * 9), packet("00" * 8 + "07"))
    assert (samples(frames)["X[0]"], report.counts()["too_short"]) == ([7], {"1": 1})


# Every kind of value, behind a field whose size varies.
TYPES = [of.replace('"X"', f'"X{n}"') for n, (of, _, _) in enumerate(SCALARS)]
EVERYTHING = document(
    [
        *TYPES,
        integer("N"),
        enumerated("MODE", {0: "OFF", 1: "ON"}),
        binary("PAD", dynamic("N")),
        array("LIST", "N", dynamic("MODE")),
    ],
    housekeeping("N", "MODE", "PAD", *(f"X{n}" for n in range(len(TYPES)))),
    container("More", "LIST", base="HK", when=compare("MODE", "ON")),
)
BODY = bytes.fromhex("0001" + "".join(data for _, data, _ in SCALARS) + "0102") + bytes(40)
DECODER = Decoder(EVERYTHING, DecodeOptions())
VALUES = [m.span(1) for m in re.finditer(rb'="([^"]*)"', EVERYTHING)]
VALUES += [m.span(1) for m in re.finditer(rb">([^<\n]+)<", EVERYTHING)]
ODD = [
    "",
    "0",
    "-1",
    "1",
    "7",
    "64",
    "1e308",
    "9" * 29,
    "nan",
    "N",
    "X3",
    "X34",
    "TIME",
    "HK",
    "..",
]
CHANGES = st.lists(st.tuples(st.integers(0, len(BODY) - 1), st.integers(0, 255)), max_size=4)


def altered(data, changes):
    data = bytearray(data)
    for at, byte in changes:
        data[at] = byte
    return bytes(data)


def rows(frames):
    return sorted(repr(row) for frame in frames for row in frame.to_pylist())  # NaN != NaN


def accounted_for(report):
    counts = report.counts()
    skipped = ("unknown_apids", "too_short", "undecodable", "bad_time")
    return report.decoded + report.idle + sum(sum(counts[key].values()) for key in skipped)


def test_the_packet_that_is_altered_below_is_a_good_one():
    [frame] = DECODER.decode(packet(BODY), PacketReport())
    assert (frame["X0"].to_pylist(), frame["LIST[1]"].to_pylist()) == ([2**64 - 1], [2])


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 17), CHANGES), min_size=1, max_size=4), st.integers(0, 60))
def test_packets_decode_the_same_together_and_alone(variants, cut):
    bodies = [altered(BODY, [(0, pad), *changes])[: len(BODY) - cut] for pad, changes in variants]
    packets = [packet(body, count=n) for n, body in enumerate([BODY[: len(BODY) - cut], *bodies])]
    together, alone = PacketReport(), PacketReport()
    frames = DECODER.decode(b"".join(packets), together)
    assert rows(frames) == rows(f for one in packets for f in DECODER.decode(one, alone))
    assert together.counts() == alone.counts()
    assert accounted_for(together) == len(packets)


@settings(max_examples=60)
@given(CHANGES, st.integers(0, 12), st.sampled_from([0, 0, 1, 300]))
def test_cut_and_altered_packets_are_refused_or_accounted_for(changes, at, cut):
    data = altered(packet(BODY) * 2, [(at, byte) for _, byte in changes[:1]] + changes[1:])
    report = PacketReport()
    try:
        frames = DECODER.decode(data[: len(data) - cut], report)
    except FormatError:
        assert report.packets == 0
    else:
        assert accounted_for(report) == report.packets
        assert sum(map(len, frames)) == report.decoded


@settings(max_examples=150)
@given(st.sampled_from(VALUES), st.sampled_from(ODD), st.sampled_from([0] * 9 + [500]))
def test_cut_and_altered_definitions_are_refused_or_usable(span, value, cut):
    xtce = EVERYTHING[: span[0]] + value.encode() + EVERYTHING[span[1] :]
    try:
        decoder = Decoder(xtce[: len(xtce) - cut], DecodeOptions())
    except FormatError:
        return
    report = PacketReport()
    decoder.decode(packet(BODY) + packet(altered(BODY, [(0, 8)])), report)
    assert accounted_for(report) == 2
