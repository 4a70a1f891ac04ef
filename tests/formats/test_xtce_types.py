import math
from unittest.mock import patch

import pyarrow as pa
import pytest
from space_packet_parser.xtce.encodings import BinaryDataEncoding

from tests.formats.xtce_writer import (
    absolute,
    aggregate,
    array,
    binary,
    bits,
    compare,
    decode,
    dimensions,
    document,
    dynamic,
    enumerated,
    fixed,
    housekeeping,
    integer,
    packet,
    polynomial,
    real,
    samples,
    schema,
    string,
    tag,
    typed,
    values,
)

LITTLE = {"byteOrder": "leastSignificantByteFirst"}
NUL = tag("TerminationChar", "00")
BYTE_TAG = tag("LeadingSize", sizeInBitsOfSizeTag=8)
LOW_BYTE_FIRST = tag("ByteOrderList", *(tag("Byte", byteSignificance=n) for n in (0, 1)))


def sized(size, *rest):
    return tag("SizeInBits", tag("Fixed", fixed(size)), *rest)


def variable(*children):
    return tag("Variable", *children, maxSizeInBits=32)


def calibrated(calibrator):
    return integer("X", 8, tag("DefaultCalibrator", calibrator))


def spline(**attributes):
    points = [tag("SplinePoint", raw=x, calibrated=y) for x, y in [(10, 0), (20, 100), (40, 110)]]
    return calibrated(tag("SplineCalibrator", *points, **attributes))


SCALARS = [
    (integer("X", 64), "ffffffffffffffff", 2**64 - 1),
    (integer("X", 64, encoding="twosComplement"), "8000000000000001", 1 - 2**63),
    (integer("X", 24, encoding="twosComplement"), "fffffe", -2),
    (integer("X", 16, encoding="twosCompliment"), "7fff", 32_767),
    (integer("X", 16, encoding="onesComplement"), "fffd", -2),
    (integer("X", 16, encoding="signMagnitude"), "8005", -5),
    (integer("X", 16, encoding="packedBCD"), "1984", 1984),
    (integer("X", 16, encoding="BCD"), "0402", 42),
    (integer("X", 16, encoding="packedBCD"), "19a4", None),
    (integer("X", 24, **LITTLE), "010203", 0x030201),
    (integer("X", 24, encoding="twosComplement", **LITTLE), "feffff", -2),
    (integer("X", 16, LOW_BYTE_FIRST), "0102", 0x0201),
    (real("X", 16), "c100", -2.5),
    (real("X", 32), "3fc00000", 1.5),
    (real("X", 32), "7f800000", math.inf),
    (real("X", 64, **LITTLE), "9a9999999999b93f", 0.1),
    (real("X", 32, encoding="MILSTD_1750A"), "50000004", 10.0),
    (real("X", 32, encoding="MILSTD_1750A"), "9fffff04", -12.000001907348633),
    (real("X", 48, encoding="MILSTD_1750A"), "400000ff0001", 0.25 + 2**-40),
    (enumerated("X", {0: "OFF", 1: "ON"}), "01", "ON"),
    (enumerated("X", {0: "OFF", 1: "ON"}), "07", "7"),
    (enumerated("X", {'2" maxValue="9': "HOT"}), "07", "HOT"),
    (typed("Boolean", "X", bits(8)), "02", True),
    (typed("Boolean", "X", bits(8)), "00", False),
    (typed("RelativeTime", "X", tag("Encoding", bits(8), scale=0.5, offset=1)), "03", 2.5),
    (absolute("X", "GPS"), "00000001", 315_964_801_000_000),
    (calibrated(polynomial(1, 0.5, 2)), "04", 35.0),
    (spline(), "0f", 50.0),
    (spline(), "28", 110.0),
    (spline(), "29", None),
    (spline(order=0), "27", 100.0),
    (spline(extrapolate="true"), "00", -100.0),
    (spline(extrapolate="true"), "3c", 120.0),
    (binary("X", fixed(24)), "000100", b"\0\1\0"),
    (string("X", sized(24)), "c2b573", "µs"),
    (string("X", sized(16)), "41ff", "A\\xff"),
    (string("X", sized(8), encoding="Windows-1252"), "80", "€"),
    (string("X", sized(32, NUL)), "4f4b0058", "OK"),
    (string("X", sized(16, NUL)), "4f4b", "OK"),
    (string("X", sized(48, NUL), encoding="UTF-16"), "010000410000", "ĀA"),
    (string("X", sized(32, BYTE_TAG)), "024f4b58", "OK"),
    (string("X", sized(32, BYTE_TAG)), "094f4b58", None),
    (string("X", variable(NUL)), "4f4b00", "OK"),
    (string("X", variable(NUL)), "46554c4c", "FULL"),
    (string("X", variable(dynamic("_yamcs_ignore"), BYTE_TAG)), "024f4b", "OK"),
]


@pytest.mark.parametrize(("of", "data", "expected"), SCALARS)
def test_a_value_is_read_at_any_bit_and_on_both_paths(of, data, expected):
    assert values([of], ["X"], data) == {"X": [expected]}
    # The sizes of BEFORE and AFTER differ among packets of one length, so these go one by one.
    types = [of, integer("N"), binary("BEFORE", dynamic("N"))]
    types.append(binary("AFTER", dynamic("N", slope=-1, intercept=8)))
    size = len(data) * 4
    ones = 2 ** (size + 8) - 1
    bodies = [
        bytes([n]) + (ones ^ (2**size - 1 ^ int(data, 16)) << 8 - n).to_bytes(size // 8 + 1)
        for n in (0, 3, 7)
    ]
    entries = ["N", "BEFORE", "X", "AFTER"]
    parse = BinaryDataEncoding.parse_value
    with patch.object(BinaryDataEncoding, "parse_value", autospec=True, side_effect=parse) as spy:
        found = values(types, entries, *bodies)
        assert spy.called
        spy.reset_mock()
        alone = [values(types, entries, body) for body in bodies]
        assert not spy.called
    assert found["BEFORE"] == [b"", b"\x07", b"\x7f"]
    assert [(type(x), x) for x in found["X"]] == [(type(expected), expected)] * 3
    assert alone == [{name: [v[n]] for name, v in found.items()} for n in range(3)]


def test_bit_fields_cross_byte_boundaries():
    types = [integer("A", 3), integer("B", 11, encoding="twosComplement"), integer("C", 2)]
    types.append(array("D", "A", 7))
    found = values(types, "ABCD", (0b101_10000000001_10).to_bytes(2) + (0o01234567).to_bytes(3))
    assert found == {"A": [5], "B": [-1023], "C": [2]} | {f"D[{n}]": [n] for n in range(8)}


def test_the_first_context_that_holds_chooses_the_calibrator():
    def context(match, calibrator):
        return tag("ContextCalibrator", tag("ContextMatch", match), tag("Calibrator", calibrator))

    contexts = tag(
        "ContextCalibratorList",
        context(compare("GAIN", "HIGH"), polynomial(0, 10)),
        context(compare("X", 100, ">"), polynomial(-1)),
    )
    x = integer("X", 8, tag("DefaultCalibrator", polynomial(0, 2)), contexts)
    types = [x, enumerated("GAIN", {0: "LOW", 1: "HIGH"})]
    found = values(types, ["X", "GAIN"], "0300", "0301", "ff00", "ff01")
    assert found["X"] == [6.0, 30.0, -1.0, 2550.0]


def test_a_value_without_a_calibration_is_counted_and_the_packet_kept():
    xtce = document([spline(), integer("Y")], housekeeping("X", "Y"))
    frames, report = decode(xtce, packet("ff07"))
    assert samples(frames) == {"X": [None], "Y": [7]}
    assert report.counts()["invalid_values"] == {"1": 1}


def test_units_labels_and_descriptions_go_into_the_schema():
    units = tag(
        "UnitSet", tag("Unit", "m"), tag("Unit", "s", power=-1), tag("Unit", "DN", form="raw")
    )
    types = [
        typed("Float", "BASE", units, bits(8, tag("DefaultCalibrator", polynomial(0, 2)))),
        typed("Float", "SPEED", baseType="BASE", shortDescription="Ground speed"),
        enumerated("MODE", {0: "OFF", 1: "ON"}),
        typed("Boolean", "end", bits(8)),
    ]
    [frame], _ = decode(document(types, housekeeping("SPEED", "MODE", "end")), packet("040101"))
    assert frame["SPEED"].to_pylist() == [8.0]
    assert frame["end"].type == pa.bool_()
    assert {name: schema(frame, name) for name in ["SPEED", "MODE", "end", "TIME", "APID"]} == {
        "SPEED": {"type": "float", "units": "m s^-1", "description": "Ground speed"},
        "MODE": {"type": "enum", "labels": {"0": "OFF", "1": "ON"}},
        "end": {"type": "bool"},
        "TIME": {"type": "time"},
        "APID": {"type": "int"},
    }


def test_aggregates_and_arrays_are_flattened():
    types = [integer("U"), array("PAIR", "U", 1), aggregate("POS", x="U", v="PAIR")]
    types += [array("ARR", "POS", 1), array("GRID", "U", 1, 1)]
    found = values(types, ["POS", "ARR", "GRID"], bytes(range(13)))
    names = ["POS.x", "POS.v[0]", "POS.v[1]", "ARR[0].x", "ARR[0].v[0]", "ARR[0].v[1]", "ARR[1].x"]
    names += ["ARR[1].v[0]", "ARR[1].v[1]", "GRID[0][0]", "GRID[0][1]", "GRID[1][0]", "GRID[1][1]"]
    assert found == {name: [n] for n, name in enumerate(names)}


def test_an_array_takes_its_size_from_another_field():
    types = [
        integer("U"),
        aggregate("HEAD", n="U"),
        array("A", "U", dynamic("HEAD.n", intercept=-1)),
    ]
    found = values(types, ["HEAD", "A", "U"], "020a0b63", "0062", "010c61")
    assert found == {"HEAD.n": [2, 0, 1], "A[0]": [10, 12], "A[1]": [11], "U": [99, 98, 97]}


def test_an_entry_may_give_an_array_its_size():
    types = [integer("U"), typed("Array", "A", arrayTypeRef="U", numberOfDimensions=1)]
    entries = [tag("ArrayParameterRefEntry", dimensions(1), parameterRef="A")]
    assert values(types, entries, "0102") == {"A[0]": [1], "A[1]": [2]}


def test_sizes_come_from_fields_and_from_lookups():
    cases = [tag("DiscreteLookup", compare("N", n), value=size) for n, size in [(1, 16), (2, 8)]]
    types = [integer("N"), string("S", variable(dynamic("N", slope=8)))]
    types.append(binary("B", tag("DiscreteLookupList", *cases)))
    found = values(types, "NSB", "0141ffee", "024243dd")
    assert found == {"N": [1, 2], "S": ["A", "BC"], "B": [b"\xff\xee", b"\xdd"]}


def test_strings_that_end_themselves_move_what_follows():
    types = [string("A", variable(NUL)), string("B", variable(BYTE_TAG)), integer("N")]
    found = values(types, "ABN", b"ab\0\1c\7", b"\0\3def\x08")
    assert found == {"A": ["ab", ""], "B": ["c", "def"], "N": [7, 8]}
