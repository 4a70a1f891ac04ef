import re

import pytest

from downrange_formats.errors import FormatError
from downrange_formats.xtce import DecodeOptions, Decoder
from tests.formats.xtce_writer import (
    NAMESPACE,
    bits,
    compare,
    container,
    decode,
    document,
    dynamic,
    entry,
    enumerated,
    fixed,
    housekeeping,
    include,
    integer,
    packet,
    polynomial,
    samples,
    string,
    tag,
    telemetry,
    typed,
    values,
)

A, B, C, N = (integer(name) for name in "ABCN")
RAW = {"useCalibratedValue": "false"}


def check(parameter, operator, right):
    left = tag("ParameterInstanceRef", parameterRef=parameter)
    return tag("Condition", left, tag("ComparisonOperator", operator), right)


def location(size, anchor):
    return tag("LocationInContainerInBits", fixed(size), referenceLocation=anchor)


def repeat(count, *rest):
    return tag("RepeatEntry", tag("Count", count), *rest)


EITHER = tag(
    "ORedConditions",
    check("MODE", "==", tag("Value", "SAFE")),
    tag("ANDedConditions", check("N", ">", tag("Value", 1)), check("N", "!=", tag("Value", 2))),
)
AS_VOLTS = check("N", "==", tag("ParameterInstanceRef", parameterRef="VOLTS"))


@pytest.mark.parametrize(
    ("restriction", "matching"),
    [
        (compare("N", "0x2"), [2]),
        (compare("N", 2, "<"), [0, 1]),
        (compare("N", 1000, "<="), [0, 1, 2, 3]),
        (compare("MODE", "RUN"), [1]),
        (compare("MODE", "RUN", "!="), [0, 2, 3]),
        (compare("MODE", "RUN", ">"), [2, 3]),
        (compare("MODE", 3, **RAW), [3]),
        (compare("VOLTS", 1.5, ">="), [3]),
        (compare("VOLTS", 1, **RAW), [1]),
        (compare("OK", "false"), [0]),
        (compare("OK", "GO"), [1, 2, 3]),
        (compare("TEXT", "c"), [2]),
        (compare("TIME", "1970-01-01T00:00:02Z", ">"), [3]),
        (tag("ComparisonList", compare("N", 0, ">"), compare("N", 3, "<")), [1, 2]),
        (tag("BooleanExpression", EITHER), [0, 3]),
        (tag("BooleanExpression", AS_VOLTS), [0]),
    ],
)
def test_a_restriction_picks_the_packets_of_an_inheritor(restriction, matching):
    types = [
        N,
        enumerated("MODE", {0: "SAFE", 1: "RUN"}),
        integer("VOLTS", 8, tag("DefaultCalibrator", polynomial(0, 0.5))),
        typed("Boolean", "OK", bits(8), oneStringValue="GO"),
        string("TEXT", tag("SizeInBits", tag("Fixed", fixed(8)))),
        A,
    ]
    base = container("Base", "N", "MODE", "VOLTS", "OK", "TEXT", base="Packet", abstract="true")
    xtce = document(types, base, container("Child", "A", base="Base", when=restriction))
    packets = [packet(bytes([n, n, n, n, 97 + n, n]), count=n, time=n) for n in range(4)]
    frames, report = decode(xtce, *packets)
    assert samples(frames)["A"] == matching
    assert sum(report.counts()["unknown_apids"].values()) == 4 - len(matching)


def test_a_concrete_base_takes_the_packets_that_no_inheritor_does():
    more = container("More", "A", base="HK", when=compare("N", 1))
    assert values([N, A], "N", "00", "0107", containers=[more]) == {"N": [0, 1], "A": [7]}


def test_all_inheritors_that_match_are_decoded():
    views = [container("Byte", "A", base="HK"), container("Word", "WORD", base="HK")]
    found = values([A, integer("WORD", 16)], [], "0102", containers=views)
    assert found == {"A": [1], "WORD": [258]}


def test_an_included_container_is_extended_by_its_inheritors():
    parts = [container("Part", "N", abstract="true")]
    parts += [container(f"P{n}", "AB"[n], base="Part", when=compare("N", n)) for n in (0, 1)]
    found = values([N, A, B, C], [include("Part"), "C"], "000a0c", "010b0d", containers=parts)
    assert found == {"N": [0, 1], "A": [10], "B": [11], "C": [12, 13]}


def test_locations_count_from_the_previous_entry_or_the_container():
    part = container("Part", entry("C", location(8, "containerStart")))
    entries = [
        entry("A", location(88, "containerStart")),
        entry("B", location(-16, "previousEntry")),
    ]
    found = values([A, B, C], [*entries, include("Part")], "010203", containers=[part])
    assert found == {"A": [2], "B": [1], "C": [3]}


def test_a_container_with_a_size_is_padded_to_it():
    size = tag("BinaryEncoding", tag("SizeInBits", fixed(16)))
    part = tag("SequenceContainer", size, tag("EntryList", entry("A")), name="Part")
    found = values([A, B], [include("Part"), "B"], "01ff02", containers=[part])
    assert found == {"A": [1], "B": [2]}


def test_an_entry_is_included_on_a_condition():
    entries = ["N", entry("A", tag("IncludeCondition", compare("N", 1)))]
    entries += [entry("B", tag("IncludeCondition", compare("N", 0))), "C"]
    found = values([N, A, B, C], entries, "010a01", "000b02", "0203")
    assert found == {"N": [1, 0, 2], "A": [10], "B": [11], "C": [1, 2, 3]}


def test_repeated_entries_are_indexed_and_refer_to_their_own_round():
    record = container("Record", "B", entry("C", tag("IncludeCondition", compare("B", 1))))
    entries = ["N", entry("A", repeat(fixed(2), tag("Offset", fixed(8))))]
    entries.append(include("Record", repeat(dynamic("N"))))
    found = values([N, A, B, C], entries, "020aff0b000107", containers=[record])
    assert found == {"N": [2], "A[0]": [10], "A[1]": [11], "B[0]": [0], "B[1]": [1], "C[1]": [7]}


def test_names_are_short_unless_two_space_systems_share_them():
    own = container(
        "HK", "A", "../A", "/SAT/B", "C", "N", base="../Packet", when=compare("APID", 1)
    )
    nested = tag("SpaceSystem", telemetry([A, C], [own]), name="EPS")
    xtce = document([A, B, N], nested=nested)
    found = samples(decode(xtce, packet("0102030405"))[0])
    assert found == {"/SAT/EPS/A": [1], "/SAT/A": [2], "B": [3], "C": [4], "N": [5]}


@pytest.mark.parametrize(
    "namespace", ["http://www.omg.org/space/xtce", "http://www.omg.org/spec/XTCE/20250214"]
)
@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
def test_any_version_prefix_and_encoding_is_read(namespace, codec):
    text = document([A], housekeeping("A")).decode().replace(NAMESPACE, namespace)
    prefixed = re.sub("<(/?)", r"<\1x:", text).replace("xmlns", "xmlns:x")
    for xtce in text, prefixed:
        assert samples(decode(xtce.encode(codec), packet("07"))[0]) == {"A": [7]}


def test_the_decoder_lists_its_containers_and_channels():
    science = housekeeping("N", entry("B", repeat(dynamic("N"))), apid=2, name="Science")
    decoder = Decoder(document([A, B, C, N], housekeeping("A"), science), DecodeOptions())
    assert decoder.containers == ["HK", "Science"]
    assert decoder.channels[6:] == ["LENGTH", "TIME", "A", "N", "B[]"]


def test_two_trees_need_the_root_named():
    frames = [container("Frame", "B"), container("Idle", base="Frame")]
    xtce = document([A, B], housekeeping("A"), *frames)
    with pytest.raises(FormatError, match=r"\('Packet', 'Frame'\): name one with --root"):
        decode(xtce)
    with pytest.raises(FormatError, match="the nearest is 'Packet'"):
        decode(xtce, root="packets")
    assert samples(decode(xtce, packet("07"), root="Packet")[0]) == {"A": [7]}


def test_a_named_root_keeps_what_it_inherits_and_leaves_out_its_siblings():
    xtce = document([A, B], housekeeping("A"), housekeeping("B", apid=2, name="Other"))
    frames, report = decode(xtce, packet("07"), packet("08", apid=2), root="HK")
    assert (samples(frames), report.counts()["unknown_apids"]) == ({"A": [7]}, {"2": 1})


def test_a_header_that_is_not_marked_abstract_does_not_take_unknown_packets():
    xtce = document([A], housekeeping("A")).replace(b' abstract="true"', b"")
    frames, report = decode(xtce, packet("07", apid=9))
    assert (frames, report.counts()["unknown_apids"]) == ([], {"9": 1})
