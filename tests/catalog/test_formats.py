"""Products, dictionaries and file packets."""

import copy
import json
import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_formats.errors import FormatError
from downrange_formats.fprime import listing, packets
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.products import STANDARD, V4, check_product, read_product
from downrange_formats.link_rates import parse_rate
from tests.catalog import making
from tests.catalog.making import alias, flipped, integer, named, product

TEXT = {"name": "string", "kind": "string", "size": 8}
DOCUMENT = {
    "typeDefinitions": [
        {
            "kind": "enum",
            "qualifiedName": "Mode",
            "representationType": integer(16, signed=True),
            "enumeratedConstants": [{"name": "OFF", "value": -1}, {"name": "ON", "value": 1}],
        },
        alias("Label", TEXT),
        alias("Caption", named("Label")),
        {"kind": "array", "qualifiedName": "Two", "size": 2, "elementType": named("Caption")},
        {
            "kind": "struct",
            "qualifiedName": "Frame",
            "members": {
                "flags": {"type": {"kind": "bool", "size": 8}, "index": 2, "size": 2},
                "names": {"type": named("Two"), "index": 1},
                "mode": {"type": named("Mode"), "index": 0},
            },
        },
    ],
    "records": [
        {"id": 1, "name": "frame", "array": False, "type": named("Frame")},
        {"id": 2, "name": "counts", "array": True, "type": integer(64)},
        {"id": 3, "name": "heat", "array": False, "type": {"kind": "float", "size": 32}},
    ],
}
FRAME = b"\0\0\0\1" + b"\xff\xff" + b"\0\3h\xc3\xa9" + b"\0\0" + b"\xff\0"
VALUES = [{"mode": "OFF", "names": ["hé", ""], "flags": [True, False]}, [2**64 - 1], -1.5]


def records(count_code="H"):
    return FRAME + struct.pack(f">I{count_code}QIf", 2, 1, 2**64 - 1, 3, -1.5)


def decoded(content, document=DOCUMENT):
    dictionary = Dictionary(document)
    header, data = read_product(content, dictionary.layouts)
    return header, dictionary.decode(data, header.layout)


def test_the_real_products_decode_as_expected(real, expected):
    document = json.loads((real / "dictionary.json").read_text())
    assert len(expected) == 14
    for name, wanted in expected.items():
        content = (real / name).read_bytes()
        header, found = decoded(content, document)
        assert [each._asdict() for each in found] == wanted["records"]
        fields = header._replace(user_data=header.user_data.hex())
        assert list(fields[1:]) == list(wanted["header"].values())
        assert header.layout.name == wanted["layout"]
        assert packets.add_checksum(0, 0, content) == wanted["cfdp_checksum"]


@pytest.mark.parametrize(("layout", "count_code"), [("v4", "H"), ("v3.5", "H"), ("v3.4", "I")])
def test_each_layout_and_each_kind_of_type(layout, count_code):
    top = 2**32 - 1
    made = product(records(count_code), id=top, priority=top, seconds=top, layout=layout)
    header, found = decoded(made)
    assert (header.layout.name, header.id, header.priority) == (layout, top, top)
    assert header.time == top * 10**6
    assert [each.value for each in found] == VALUES
    assert decoded(product(b"", layout=layout))[1] == []


def test_widths_that_a_dictionary_declares():
    made = product(struct.pack(">QII2s", 2**63, 1, 2, b"hi"), id=2**63, layout=making.WIDE_FORMAT)
    header, [record] = decoded(made, making.WIDE)
    assert (header.id, record) == (2**63, (2**63, "words", ["hi"]))
    with pytest.raises(FormatError, match="not an F Prime data product"):
        read_product(made)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\0\0\0\x09", "no record with the id 9"),
        (FRAME + FRAME[:-1], "record 2, at data byte 15: the data ends inside it"),
        (FRAME[:-1] + b"\1", "1 is not a value of bool"),
        (FRAME[:4] + b"\0\7" + FRAME[6:], "7 is not a value of 'Mode'"),
        (FRAME[:6] + b"\0\x09" + bytes(20), "longer than its type's 8"),
        (struct.pack(">IH", 2, 65_535), "ends inside it"),
    ],
)
def test_bad_records_name_their_cause(data, cause):
    with pytest.raises(FormatError, match=cause):
        decoded(product(data))


@pytest.mark.parametrize(
    ("types", "cause"),
    [
        ([], "does not define the type 'Frame'"),
        ([alias("Frame", named("Frame"))], "contains itself"),
        ([{"kind": "struct", "qualifiedName": "Frame", "members": {}}], "cannot be read"),
        ([{"kind": "array", "qualifiedName": "Frame", "size": 0, "elementType": TEXT}], "size 0"),
        ([{"kind": "array", "qualifiedName": "Frame"}], "lacks the field 'elementType'"),
        ([alias("FwDpIdType", TEXT)], "no integer"),
    ],
)
def test_bad_dictionaries_name_their_cause(types, cause):
    with pytest.raises(FormatError, match=cause):
        decoded(product(FRAME), DOCUMENT | {"typeDefinitions": types})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_dictionary_as_people_save_it(encoding):
    content = json.dumps(DOCUMENT, indent=1).replace("\n", "\r\n").encode(encoding)
    assert Dictionary.parse(content).decode(FRAME, V4)[0].value == VALUES[0]


@pytest.mark.parametrize("content", [b"", b"<xml/>", b"[]", b"{}", b"[" * 10**5, b"9" * 10**5])
def test_what_is_no_dictionary(content):
    with pytest.raises(FormatError):
        Dictionary.parse(content)


@pytest.mark.parametrize("layout", making.FORMATS)
def test_every_cut_and_every_altered_byte_is_refused(layout):
    whole = product(records(), layout=layout)
    for at in range(len(whole)):
        with pytest.raises(FormatError, match="cut short" if at else "empty"):
            read_product(whole[:at])
        with pytest.raises(FormatError, match=r"CRC is wrong|descriptor"):
            read_product(flipped(whole, at))
    with pytest.raises(FormatError, match="too long"):
        read_product(whole + b"\0")


@given(st.binary(max_size=200), st.integers(1, 9))
def test_a_product_is_checked_in_blocks_of_any_size(data, step):
    whole = product(data)
    blocks = [whole[at : at + step] for at in range(65, len(whole), step)]
    assert check_product(whole[:65], blocks, len(whole))[1].to_bytes(4) == whole[-4:]


@given(st.integers(0, 37), st.binary(max_size=6), st.integers(0, 45), st.sampled_from(STANDARD))
def test_altered_records_decode_or_are_refused(at, patch, length, layout):
    data = (records()[:at] + patch + records()[at + len(patch) :])[:length]
    with suppress(FormatError):
        assert all(each.id in (1, 2, 3) for each in Dictionary(DOCUMENT).decode(data, layout))


@given(st.randoms(), st.sampled_from([None, -1, 1e400, "Frame", "struct", [], [1], {}, True]))
def test_an_altered_dictionary_decodes_or_is_refused(chance, junk):
    node = document = copy.deepcopy(DOCUMENT)
    while True:
        key = chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not isinstance(node[key], dict | list) or chance.random() < 0.2:
            break
        node = node[key]
    node[key] = junk
    with suppress(FormatError):
        assert decoded(product(records()), document)[1][0].id == 1


def test_packets_as_the_format_has_them():
    made = [packets.Start(6, b"a", b"b"), packets.Data(5, b"!"), packets.End(7), packets.Cancel()]
    bodies = (
        "00 00000000 00000006 0161 0162",
        "01 00000001 00000005 0001 21",
        "02 00000002 00000007",
    )
    for sequence, (packet, body) in enumerate(zip(made, (*bodies, "03 00000003"), strict=True)):
        written = packets.write_packet(sequence, packet)
        assert written == bytes.fromhex(body)
        assert packets.read_packet(written) == packet
        for bad in *(written[:at] for at in range(len(written))), written + b"\0":
            with pytest.raises(FormatError):
                packets.read_packet(bad)


@given(st.integers(0, 4), st.binary(max_size=16))
def test_any_bytes_are_a_packet_or_are_refused(kind, rest):
    body = bytes([kind, 0, 0, 0, 0]) + rest
    with suppress(FormatError):
        assert packets.write_packet(0, packets.read_packet(body)) == body


@given(st.binary(max_size=50), st.integers(0, 50))
def test_the_checksum_does_not_depend_on_the_pieces(content, cut):
    tail = packets.add_checksum(0, cut, content[cut:])
    assert packets.add_checksum(tail, 0, content[:cut]) == making.cfdp(content)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        (b"../../etc/a.fdp", "a.fdp"),
        (b"C:\\dp\\a b.fdp", "a b.fdp"),
        (b"a/..", "source"),
        (b"", "source"),
        (b"a\0\n\xff", "a__\ufffd"),
        (b"\xff" * 255, "\ufffd" * 85),
    ],
)
def test_only_the_last_part_of_a_path_counts(path, name):
    assert packets.file_name(packets.Start(1, b"/dp/source", path)) == name


def test_a_long_listing_is_split_into_valid_parts():
    entries = [listing.Entry(2**64 - 1, n, n, n, "sent", f"{n:040}") for n in range(2000)]
    parts = [product(each, layout="v4") for each in listing.listing_parts(entries)]
    found = [r.value for each in parts for r in decoded(each, listing.listing_dictionary())[1]]
    assert len(parts) == 3
    assert found == [each._asdict() for each in entries]


def test_rates():
    assert list(map(parse_rate, ["9600", "9.6kbps", "2M", "1e6", 8])) == [9600, 9600, 2e6, 1e6, 8]
    assert parse_rate("250kB/s") == 2e6
    for bad in "0", "-1", "2MB", "fast", float("nan"), True:
        with pytest.raises(FormatError, match="not a rate"):
            parse_rate(bad)
