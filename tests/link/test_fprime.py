"""F Prime's channels, events, commands and compressed products, without a stack."""

import json
import math
import struct
import zlib

import pytest

from downrange_formats.definitions import load_decoder
from downrange_formats.errors import FormatError
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.events import event_text
from downrange_formats.fprime.products import V4
from downrange_formats.framing.writing import command_frame
from downrange_formats.xtce import DecodeOptions, PacketReport
from downrange_ingest.decoding.fprime import decode_readings
from downrange_ingest.decoding.frames import decode_frames
from tests.catalog.making import alias, integer, named
from tests.link import making
from tests.link.making import CHANNELS, EVENT, NOW_S, PACKETIZED, fprime, text, time, value
from tests.link.test_framing import deframe

NOW, RECEIVED = NOW_S * 10**6, 1_900_000_000_000_000
VOLTS = value(making.VOLTS, struct.pack(">f", 1.5))


def decode(*packets, content=None, **options):
    decoder = load_decoder(content or making.dictionary(), DecodeOptions(**options))
    decoding, report = decoder.decoding(b"".join(packets), RECEIVED), PacketReport()
    decoding.tell(report)
    assert_frames_agree(decoder, decoding)
    names = (decoder.meanings.names[each] for each in decoding.readings.numbers)
    return list(zip(names, *decoding.readings[1:], strict=True)), " ".join(report.warnings())


def assert_frames_agree(decoder, decoding):
    """An import sends frames, and ingest makes samples without them."""

    def listed(samples, hints):
        names = (samples.names[each] for each in samples.chn)
        columns = names, samples.beg.tolist(), samples.end.tolist(), map(repr, samples.values())
        return sorted(zip(*columns, strict=True)), hints

    frames = decode_frames(decoder.frames(decoding))
    assert listed(*frames) == listed(*decode_readings(decoder, decoding))


def test_the_recordings_give_what_fprime_gds_decodes(recorded):
    size = {"frame_bytes": 1_024} if recorded.framing == "tm" else {}
    packets, _ = deframe(recorded.downlink.read_bytes(), kind=recorded.framing, **size)
    found, warnings = decode(*packets, content=recorded.dictionary.read_bytes())
    events = [{"beg": beg} | each for name, beg, each in found if name == "_notification"]
    assert (events, warnings) == (recorded.events(), "")
    values = [each for each in found if each[0] != "_notification"]
    for ours, theirs in zip(values, recorded.values(), strict=True):
        if isinstance(ours[2], float) and not math.isfinite(ours[2]):
            ours, theirs = (*ours[:2], str(ours[2])), (*theirs[:2], str(float(theirs[2])))
        assert (ours, type(ours[2])) == (theirs, type(theirs[2]))


def test_commands_have_the_bytes_that_fprime_gds_sent(recorded):
    decoder = load_decoder(recorded.dictionary.read_bytes(), DecodeOptions())
    where = {"apid": decoder.wire.command_apid, "spacecraft": decoder.wire.spacecraft}
    for count, each in enumerate(recorded.uplink):
        packet = decoder.commands.encode(decoder.commands.find(each["command"]), each["args"])
        assert command_frame(packet, recorded.framing, count=count, **where).hex() == each["hex"]


def test_each_value_has_its_own_time_and_each_member_its_own_name():
    found, warnings = decode(
        fprime(
            CHANNELS,
            value(making.PAIR, struct.pack(">Bhh", 255, -1, 2), time(useconds=9)),
            value(making.MODE, b"\1"),
            value(making.MODE, b"\7", time(NOW_S - 1)),
            value(making.NAME, text("é")),
            value(making.WIDE, b"\xff" * 8),
        )
    )
    assert not warnings
    assert found == [
        ("sat.Pair.on", NOW + 9, True),
        ("sat.Pair.last[0]", NOW + 9, -1),
        ("sat.Pair.last[1]", NOW + 9, 2),
        ("sat.Mode", NOW, "RUN"),
        ("sat.Mode", NOW - 10**6, "7"),
        ("sat.Name", NOW, "é"),
        ("sat.Wide", NOW, 2**64 - 1),
    ]


SLOTS = b"\0\7" + time() + text("ab").ljust(14, b"?") + struct.pack(">f", 2.5)


def test_packetized_channels_lie_in_slots_of_their_largest_size():
    assert decode(fprime(PACKETIZED, SLOTS)) == (
        [("sat.Name", NOW, "ab"), ("eps.Volts", NOW, 2.5)],
        "",
    )


def test_packet_sets_that_disagree_are_not_guessed_at():
    other = {"name": "Other", "members": [{"id": 7, "members": ["eps.Volts", "sat.Name"]}]}
    sets = [other, *making.DICTIONARY["telemetryPacketSets"]]
    content, packet = making.dictionary(telemetryPacketSets=sets), fprime(PACKETIZED, SLOTS)
    found, warnings = decode(packet, content=content)
    assert not found
    assert "choose one with --root" in warnings
    assert decode(packet, content=content, root="Usual") == decode(packet)


@pytest.mark.parametrize(
    ("packet", "count", "cause"),
    [
        (fprime(CHANNELS, VOLTS, value(99, b"?"), VOLTS), 1, "first values of 1 packet (the dict"),
        (fprime(CHANNELS, VOLTS, VOLTS[:-1]), 1, "ends inside a value"),
        (fprime(CHANNELS, value(making.NAME, text("x" * 13))), 0, "longer than its type's 12"),
        (fprime(EVENT, value(99, b"")), 0, "no event with the id 99"),
        (fprime(EVENT, value(making.SAID, text("a") + b"?")), 1, "longer than defined"),
        (fprime(PACKETIZED, SLOTS + b"?"), 0, "packet 7 has 32 bytes, and not 31"),
        (making.space_packet(CHANNELS, b"\0\0\0\1" + VOLTS), 0, "is the dictionary right?"),
        (fprime(77, VOLTS), 0, "none of F Prime's APIDs"),
    ],
)
def test_a_packet_that_does_not_fit_is_reported_and_spoils_no_other(packet, count, cause):
    found, warnings = decode(packet, fprime(CHANNELS, VOLTS, count=1))
    assert len(found) == count + 1
    assert cause in warnings


@pytest.mark.parametrize(
    ("when", "options", "expected", "is_warned"),
    [
        (time(5, base=1), {}, RECEIVED, True),
        (time(5, base=2), {}, RECEIVED, True),
        (time(NOW_S, base=3), {}, RECEIVED, True),
        (time(5, base=0), {"reception_time": True}, RECEIVED, False),
        (time(5, 7, base=3), {"epoch": "2026-01-01"}, 1_767_225_605_000_007, False),
        (time(1_451_260_818, base=3), {"epoch": "GPS"}, 1_767_225_600_000_000, False),
        (time(NOW_S, base=2), {"epoch": "2026-01-01"}, NOW, False),
    ],
)
def test_no_time_lands_in_1970(when, options, expected, is_warned):
    found, warnings = decode(fprime(CHANNELS, value(making.MODE, b"\0", when)), **options)
    assert (found, "--epoch" in warnings) == ([("sat.Mode", expected, "SAFE")], is_warned)


def test_the_widths_and_apids_are_the_dictionarys():
    widths = {"FwChanIdType": 8, "FwTimeBaseStoreType": 8, "FwSizeStoreType": 32}
    apids = [{"name": "FW_PACKET_TELEM", "value": 40}]
    own = {"kind": "enum", "qualifiedName": "ComCfg.Apid", "representationType": integer(16)}
    types = [*making.DICTIONARY["typeDefinitions"], own | {"enumeratedConstants": apids}]
    types += [alias(name, integer(bits)) for name, bits in widths.items()]
    packet = fprime(40, struct.pack(">BBBIII", making.NAME, 2, 0, NOW_S, 0, 1), b"x")
    found = decode(packet, content=making.dictionary(typeDefinitions=types))
    assert found == ([("sat.Name", NOW, "x")], "")


@pytest.mark.parametrize(
    ("template", "arguments", "expected"),
    [
        ("{} {x} {o} {c} {d}", [True, 255, 8, 65, -3], "True ff 10 A -3"),
        ("{f} {.2f} {.1e} {g} {}", [0.5] * 5, "0.500000 0.50 5.0e-01 0.5 0.5"),
        ("{{{}}} {} {}", ["{}", 0], "{{}} 0 {}"),
        ("{x} {.1f}", [[10, 11], {"a": 0.25, "b": "ON"}], "[a, b] {a: 0.2, b: ON}"),
        ("{0.__class__} {999999999d} {x} {c}", [1, 2, "ON", 0xD800], "1 2 ON \\ud800"),
    ],
)
def test_an_events_text(template, arguments, expected):
    assert event_text(template, arguments) == expected


COMMANDS = load_decoder(making.dictionary(), DecodeOptions()).commands
PAIR = '{"on": true, "last": [1, -2]}'


def encode(name, *arguments):
    return COMMANDS.encode(COMMANDS.find(name), arguments).hex()


def test_an_argument_is_a_value_or_its_text():
    assert encode("sat.SET", "RUN", "-0x10", "é") == "0000" + "00000005" + "01f00002c3a9"
    assert encode("sat.SET", "RUN", "010", "") == encode("sat.SET", "RUN", 10, "")
    assert encode("eps.SET", "1e0", PAIR) == encode("eps.SET", 1, json.loads(PAIR))
    assert encode("eps.SET", 1, PAIR).endswith("3f800000" + "ff0001fffe")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (["SET"], "could be any of eps.SET, sat.SET"),
        (["NOOP"], "the nearest one is disp.NO_OP"),
        (["NO_OP", 1], "takes 0 arguments, and was given 1"),
        (["sat.SET", "run", 1, ""], "one of SAFE, RUN"),
        (["sat.SET", 1, 1, ""], "one of SAFE, RUN"),
        (["sat.SET", "RUN", 128, ""], "from -128 to 127"),
        (["sat.SET", "RUN", "1.0", ""], "a whole number"),
        (["sat.SET", "RUN", True, ""], "a whole number"),
        (["sat.SET", "RUN", "1_0", ""], "a whole number"),
        (["sat.SET", "RUN", 1, "é" * 7], "at most 12 bytes"),
        (["sat.SET", "RUN", 1, "\ud800"], "at most 12 bytes"),
        (["eps.SET", "1e39", PAIR], "fits F32"),
        (["eps.SET", "nan", PAIR], "a finite number"),
        (["eps.SET", "1,5", PAIR], "a finite number"),
        (["eps.SET", 1, '{"on": true}'], "with the keys on, last"),
        (["eps.SET", 1, PAIR.replace("true", '"maybe"')], "pair.on is 'maybe'"),
        (["eps.SET", 1, PAIR.replace("-2", "1, 1")], "list of 2 values"),
    ],
)
def test_a_wrong_command_is_refused_with_its_cause(call, cause):
    with pytest.raises(FormatError, match=cause):
        encode(*call)


def channel(type_, **more):
    return {"telemetryChannels": [{"id": 1, "name": "a", "type": type_} | more]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"name": "a plan"}, "not an F Prime JSON dictionary"),
        ({"events": [{"id": 1, "name": "a"}]}, "event 'a' lacks the field 'severity'"),
        ({"events": "many"}, "a list of objects"),
        ({"commands": [{"name": "a", "opcode": -1}]}, "has the opcode -1"),
        (channel(named("Gone")), "does not define the type 'Gone'"),
        (channel(integer(8), name="_schema"), "reserved"),
        (channel(integer(8), id="1"), "has the id '1'"),
        (channel({"kind": "array", "size": 10**12, "elementType": integer(8)}), "over 100,000"),
    ],
)
def test_a_wrong_dictionary_is_refused_with_its_cause(content, cause):
    with pytest.raises(FormatError, match=cause):
        load_decoder(json.dumps(content).encode(), DecodeOptions())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_dictionary_as_windows_saves_it(encoding):
    saved = ("\r\n" + making.dictionary().decode()).encode(encoding)
    assert decode(fprime(CHANNELS, VOLTS), content=saved) == decode(fprime(CHANNELS, VOLTS))


ALGORITHMS = "UNCOMPRESSED", "ZLIB_DEFLATE", "LZ4"
COMPRESSING = making.DICTIONARY | {
    "typeDefinitions": [
        {
            "kind": "enum",
            "qualifiedName": "Svc.CompressionAlgorithm",
            "representationType": integer(8),
            "enumeratedConstants": [{"name": n, "value": v} for v, n in enumerate(ALGORITHMS)],
        },
        {
            "kind": "struct",
            "qualifiedName": "Svc.CompressionMetadata",
            "members": {"algorithm": {"index": 0, "type": named("Svc.CompressionAlgorithm")}},
        },
    ],
    "records": [
        *making.DICTIONARY["records"],
        {"id": 9, "name": "dpCompressProc.CompressionRecord", "array": True, "type": integer(8)},
    ],
}
COUNTS = struct.pack(">IH300H", 1, 300, *range(300))


def chunk(algorithm, data):
    return struct.pack(">IHB", 9, 1 + len(data), algorithm) + data


def test_a_compressed_product_gives_its_real_records():
    data = chunk(1, zlib.compress(COUNTS + COUNTS[:99])) + chunk(0, COUNTS[99:])
    assert Dictionary(COMPRESSING).decode(data, V4) == 2 * [(1, "counts", [*range(300)])]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (3 * chunk(1, zlib.compress(bytes(6 * 2**20))), "over 16 MiB"),
        (chunk(1, zlib.compress(COUNTS)[:-5]), "cut short"),
        (chunk(1, COUNTS), "cannot be unpacked"),
        (chunk(2, COUNTS), "compressed with 'LZ4'"),
        (chunk(0, chunk(0, COUNTS)), "compressed twice"),
    ],
    ids=range(5),
)
def test_a_compressed_product_that_cannot_be_read(data, cause):
    with pytest.raises(FormatError, match=cause):
        Dictionary(COMPRESSING).decode(data, V4)
