"""XTCE as missions write it: in several files, with clocks of their own, and with rare features."""

import binascii
import random
import re
import zlib
from pathlib import Path

import pytest

from downrange_formats.errors import FormatError
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from downrange_formats.xtce.bundle import bundle
from tests.formats import xtce_writer as w
from tests.formats.xtce_writer import decode, document, entry, housekeeping, integer, packet, tag

CASES = Path(__file__).parent / "cases"
LITTLE = {"byteOrder": "leastSignificantByteFirst"}
A, B, X = integer("A"), integer("B"), integer("X")
NEW_YEAR = 1_767_225_600 * 10**6


def case(name):
    folder = CASES / f"xtce-{name}"
    xtce = bundle({each.name: each.read_bytes() for each in folder.glob("*.xml")})
    return xtce, (folder / "packets.bin").read_bytes()


def located(bits, anchor):
    return tag("LocationInContainerInBits", w.fixed(bits), referenceLocation=anchor)


def formula(*steps):
    def written(step):
        if step in ("X", "A"):
            other = tag("ParameterInstanceRefOperand", parameterRef=step)
            return tag("ThisParameterOperand") if step == "X" else other
        text = str(step).replace("&", "&amp;").replace("<", "&lt;")
        return tag("Operator" if isinstance(step, str) else "ValueOperand", text)

    return tag("DefaultCalibrator", tag("MathOperationCalibrator", *map(written, steps)))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("child-after-reordered-parent", {"VOLTS": [28, 28], "CRC": [0xABCD] * 2}),
        ("float-enumeration", {"STATE": ["ARMED"]}),
        ("little-endian-bits", {"HEATER": [1], "LEVEL": [127]}),
        ("one-feature-refuses-all", {"VOLTS": [28]}),
        ("parameter-twice", {"RPM[0]": [10], "RPM[1]": [20], "RPM[2]": [30], "RPM": [30]}),
        ("reference-from-root-name", {"VOLTS": [28]}),
        ("segmented-packets", {"EXPOSURE": [10]}),
        ("several-files", {"VOLTS": [28]}),
    ],
)
def test_values(name, expected):
    found = w.samples(decode(*case(name))[0])
    assert {channel: found[channel] for channel in expected} == expected


def test_a_boolean_keeps_its_labels():
    [frame], _ = decode(*case("boolean-labels"))
    assert w.schema(frame, "VALVE") == {"type": "bool", "labels": {"0": "OPEN", "1": "SHUT"}}


def test_a_label_of_a_float_means_the_nearest_of_its_size():
    labels = tag("EnumerationList", tag("Enumeration", value="0.1", label="LOW"))
    of = w.typed("Enumerated", "X", tag("FloatDataEncoding"), labels)
    assert w.values([of], ["X"], "3dcccccd", "40000000") == {"X": ["LOW", "2.0"]}


def system(name, types=(), containers=()):
    return tag("SpaceSystem", w.telemetry(types, containers), name=name).encode()


def other_file(reference, base="/SAT/Packet"):
    own = w.container("Own", reference, base=base, when=w.compare("/SAT/APID", 2))
    return system("Other", [], [own])


@pytest.mark.parametrize("reference", ["/Lib/B", "../Lib/B", "Lib/B", "/SAT/Lib/B"])
def test_files_refer_to_each_other(reference):
    files = {"a": other_file(reference), "b": system("Lib", [B]), "c": document([])}
    assert w.samples(decode(bundle(files), packet("07", apid=2))[0]) == {"B": [7]}
    assert bundle(files) == bundle(dict(reversed(files.items())))


@pytest.mark.parametrize("broken", [other_file("/Lib/B"), other_file("/SAT/A", "/Lib/Base")])
def test_a_missing_file_costs_the_packets_that_need_it(broken):
    said = r"other.xml, line \d+: there is no \w+ '/Lib/B.* A file may be missing"
    files = {"other.xml": broken, "sat.xml": document([A], housekeeping("A"))}
    assert re.search(said, Decoder(bundle(files), DecodeOptions()).warnings[0])
    with pytest.raises(FormatError, match=said):
        Decoder(bundle(files | {"sat.xml": document([A])}), DecodeOptions())


def test_each_file_may_have_its_own_header():
    second = document([B], housekeeping("B", apid=2, name="Two")).replace(b'"SAT"', b'"TWO"')
    xtce = bundle({"1": document([A], housekeeping("A")), "2": second})
    found = w.samples(decode(xtce, packet("01"), packet("02", apid=2))[0])
    assert (found["A"], found["B"], found["/SAT/APID"], found["/TWO/APID"]) == ([1], [2], [1], [2])


def test_a_damaged_bundle_is_refused():
    with pytest.raises(FormatError, match="zip archive of XTCE files cannot be read"):
        Decoder(case("several-files")[0][:-30], DecodeOptions())


@pytest.mark.parametrize("time", ["*.MET:s", "MET:s", "POWER.MET:s,WHEEL.MET:s"])
def test_each_kind_of_packet_has_its_own_clock(time):
    xtce, packets = case("time-field-per-packet")
    frames, _ = decode(xtce, packets, time=time, epoch="2026-01-01")
    assert [each["beg"][0].as_py() - NEW_YEAR for each in frames] == [100 * 10**6, 101 * 10**6]
    decoder = Decoder(xtce, DecodeOptions(time=time, epoch="UNIX"))
    assert (decoder.clocks, decoder.warnings) == (
        {"Power": ["POWER.MET"], "Wheel": ["WHEEL.MET"]},
        [],
    )


def test_a_part_of_a_clock_is_no_clock():
    xtce = document([A, B], housekeeping("A", "B"), housekeeping("B", apid=2, name="Half"))
    decoder = Decoder(xtce, DecodeOptions(time="A:s,B:ms", epoch="UNIX"))
    assert decoder.clocks == {"HK": ["A", "B"], "Half": []}
    assert "no clock, and give no samples: Half" in decoder.warnings[0]
    assert decoder.decode(packet("01", apid=2), PacketReport()) == []


def test_a_date_in_the_payload_is_not_taken_silently():
    xtce, _ = case("payload-time-taken-as-clock")
    [warning] = Decoder(xtce, DecodeOptions()).warnings
    assert re.search("LAST_BOOT in Status.*--time", warning)
    assert Decoder(xtce, DecodeOptions(time="SECONDS:s", epoch="UNIX")).warnings == []
    assert Decoder(document([A], housekeeping("A")), DecodeOptions()).warnings == []


def flagged(flags, count):
    whole = packet(bytes([count]), count=count, time=1000 + count)
    return whole[:2] + bytes([flags << 6]) + whole[3:]


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("flags", "options", "decoded"),
    [
        ([1, 0, 0, 2, 3], {}, [0, 4]),
        ([0, 0, 0], {}, [0, 1, 2]),
        ([1, 0, 2], {"ignore_sequence_flags": True}, [0, 1, 2]),
    ],
)
def test_later_segments_are_counted_and_not_decoded(flags, options, decoded, together):
    decoder = Decoder(document([A], housekeeping("A")), DecodeOptions(**options))
    packets, report = [flagged(each, n) for n, each in enumerate(flags)], PacketReport()
    calls = [b"".join(packets)] if together else packets
    assert w.samples([f for each in calls for f in decoder.decode(each, report)]) == {"A": decoded}
    assert sum(report.counts().get("segments", {}).values()) == len(flags) - len(decoded)
    is_read = [bool(decoder.single.read(each, report.segmenting)) for each in packets]
    assert {n for n, was in enumerate(is_read) if was} <= set(decoded)


@pytest.mark.parametrize("offset", [16, -16, 0])
def test_a_trailer_is_placed_from_the_end(offset):
    base = w.container(
        "Base", entry("CRC", located(offset, "containerEnd")), base="Packet", abstract="true"
    )
    xtce = document([A, integer("CRC", 16)], base, w.container("HK", "A", base="Base"))
    bodies = "07abcd", "08ffffabce", "0901"
    frames, report = decode(xtce, *(packet(each, count=n) for n, each in enumerate(bodies)))
    assert w.samples(frames) == {"CRC": [0xABCD, 0xABCE], "A": [7, 8]}
    assert report.counts()["too_short"] == {"1": 1}


@pytest.mark.parametrize("sizes", [(1, 7), (4, 8, 4), (3, 13), (5, 64, 3), (12, 12)])
@pytest.mark.parametrize("varying", [False, True])
def test_little_endian_bit_fields_fill_each_byte_from_its_low_bit(sizes, varying):
    chance, names = random.Random(1), [f"F{n}" for n in range(len(sizes))]
    types = [integer(name, size, **LITTLE) for name, size in zip(names, sizes, strict=True)]
    types += [
        A,
        B,
        w.binary("PAD", w.dynamic("A", slope=8)),
        w.binary("END", w.dynamic("B", slope=8)),
    ]
    rows = [[chance.getrandbits(size) for size in sizes] for _ in range(4)]
    bodies = []
    for n, row in enumerate(rows):
        word, pad = sum(v << sum(sizes[:i]) for i, v in enumerate(row)), n * varying
        own = word.to_bytes(sum(sizes) // 8, "little")
        bodies.append(bytes([pad, 4 - pad]) + bytes(pad) + own + bytes(4 - pad))
    found = w.values(types, ["A", "B", "PAD", *names, "END"], *bodies)
    assert [found[name] for name in names] == list(map(list, zip(*rows, strict=True)))


@pytest.mark.parametrize(
    ("size", "order", "body", "expected"),
    [
        (8, {}, "01", 128),
        (16, {}, "8001", 0x8001),
        (24, {}, "c00000", 3),
        (16, LITTLE, "0102", 513),
    ],
)
def test_the_least_significant_bit_first(size, order, body, expected):
    of = integer("X", size, bitOrder="leastSignificantBitFirst", **order)
    assert w.values([of], ["X"], body) == {"X": [expected]}


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (("X", 2, "-", 4, "/"), 1.0),
        (("X", "A", "*"), 18.0),
        ((2, "X", "^"), 64.0),
        ((2, "X", "y^x"), 36.0),
        (("X", "dup", "*", 1, "swap", "-"), -35.0),
        (("X", 1, "<<", 7, "&"), 4.0),
        (("X", "x!"), 720.0),
    ],
)
def test_formulas(steps, expected):
    assert w.values([A, integer("X", 8, formula(*steps))], ["A", "X"], "0306")["X"] == [expected]


def test_a_formula_without_a_value_is_counted():
    xtce = document([integer("X", 8, formula("X", "ln"))], housekeeping("X"))
    assert decode(xtce, packet("00"))[1].counts()["invalid_values"] == {"1": 1}


def test_raw_counts_stand_beside_calibrated_values():
    xtce = document([A, integer("X", 8, formula("X", 2, "/"))], housekeeping("A", "X"))
    found = w.samples(decode(xtce, packet("0103"), raw_counts=True)[0])
    assert repr(found) == repr({"A": [1], "X": [1.5], "X.raw": [3]})


@pytest.mark.parametrize(
    ("name", "size", "compute"),
    [("crc16", 2, lambda data: binascii.crc_hqx(data, 0xFFFF)), ("crc32", 4, zlib.crc32)],
)
def test_a_wrong_checksum_costs_its_packet(name, size, compute):
    heads = [packet(bytes([n]) + bytes(size), count=n)[:-size] for n in range(3)]
    packets = [head + (compute(head) ^ (n == 1)).to_bytes(size) for n, head in enumerate(heads)]
    frames, report = decode(document([A], housekeeping("A")), *packets, checksum=name)
    assert w.samples(frames) == {"A": [0, 2]}
    assert report.warnings() == ["APID 1: skipped 1 packet with a wrong checksum."]


def transformed(size, text=""):
    algorithm = tag("FromBinaryTransformAlgorithm", tag("AlgorithmText", text))
    return w.typed(
        "Binary", "X", tag("BinaryDataEncoding", tag("SizeInBits", w.fixed(size)), algorithm)
    )


FOREIGN = tag("IncludeCondition", w.compare("A", 1, instance=-1))
LEFT_OUT = {
    # The type of X, its entry, the body between A and B, and whether B can still be found.
    "with 72 bits": (integer("X", 72), "X", "00" * 9, True),
    "encoding='DEC'": (w.real("X", encoding="DEC"), "X", "00" * 4, True),
    "IntegerDataEncoding for String": (w.typed("String", "X", w.bits(8)), "X", "00", True),
    "units of 'months'": (w.absolute("X", units="months"), "X", "00" * 4, True),
    "the operator 'atan2'": (integer("X", 8, formula("X", "X", "atan2")), "X", "00", True),
    "TimeAssociation": (X, entry("X", tag("TimeAssociation")), "00", True),
    "Algorithm is not": (transformed(-1, "TimeBinaryDecoder({type: CUC})"), "X", "25000000", True),
    "FromBinaryTransformAlgorithm": (transformed(-1), "X", "00", False),
    "has no data encoding": (w.typed("Integer", "X"), "X", "00", False),
    "another instance": (X, entry("X", FOREIGN), "00", False),
    "CustomAlgorithm": (
        X,
        entry("X", tag("IncludeCondition", tag("CustomAlgorithm"))),
        "00",
        False,
    ),
    "'B' is not a single value": (w.binary("X", w.dynamic("B")), "X", "00", False),
    "'nextEntry'": (X, entry("X", located(0, "nextEntry")), "00", False),
}


@pytest.mark.parametrize("cause", LEFT_OUT)
def test_what_is_not_supported_costs_only_the_fields_that_need_it(cause):
    of, own, body, is_sized = LEFT_OUT[cause]
    last = entry("Z", located(8, "containerEnd"))
    xtce = document([A, B, of, integer("Z")], housekeeping("A", own, "B", last))
    frames, report = decode(xtce, packet(f"01{body}0203"))
    assert w.samples(frames) == {"A": [1], "Z": [3]} | ({"B": [2]} if is_sized else {})
    assert ("partial" in report.counts()) != is_sized
    decoder = Decoder(xtce, DecodeOptions())
    assert decoder.left_out == ["X", "B"][: 2 - is_sized]
    assert re.match(f"Left out X.*line .*{cause}", decoder.warnings[0])


def test_a_packet_that_cannot_be_told_is_left_out_by_name():
    odd = w.container("Odd", "B", base="Packet", when=tag("CustomAlgorithm"))
    xtce = document([A, B, integer("_x")], housekeeping("_x", "A"), odd)
    decoder = Decoder(xtce, DecodeOptions())
    assert (decoder.containers, decoder.left_out) == (["HK"], ["_x", "Odd"])
    assert w.samples(decode(xtce, packet("0001"))[0]) == {"A": [1]}


@pytest.mark.parametrize(("setting", "body", "expected"), [(1, "0708", [8]), (0, "09", [9])])
def test_a_condition_may_look_at_a_setting_of_the_mission(setting, body, expected):
    types = [A, B, w.typed("Integer", "HAS_A", initialValue=setting)]
    optional = entry("A", tag("IncludeCondition", w.compare("HAS_A", 1)))
    assert w.values(types, [optional, "B"], body)["B"] == expected
