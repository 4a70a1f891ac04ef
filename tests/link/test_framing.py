"""The deframers, on streams that arrive in any pieces and are damaged in every way."""

import hashlib
import itertools
import json
import random
import struct

import pytest

from downrange_formats.errors import FormatError
from downrange_formats.framing import Framing, Lull, Tally, new_deframer
from downrange_formats.framing.recognizing import guess_options
from tests.link import fuzzing
from tests.link.conftest import real
from tests.link.making import Framer, fprime_frame, pseudo_random, some_packets, space_packet

SEEDS = range(12)
MARKED = {"sync_marker": True}
FRAMINGS = {
    "tm": {"kind": "tm", "frame_bytes": 256},
    "tm, all fields": {"kind": "tm", "frame_bytes": 300, "secondary": 5, "has_control_field": True},
    "tm, bare": {"kind": "tm", "frame_bytes": 1_115, "crc": False},
    "tm, randomized": {"kind": "tm", "frame_bytes": 223, "derandomize": True, "parity_bytes": 32},
    "tm, marked": {"kind": "tm", "frame_bytes": 128, "crc": False, "derandomize": True} | MARKED,
    "aos": {"kind": "aos", "frame_bytes": 256, "insert_bytes": 6},
    "aos, bare": {"kind": "aos", "frame_bytes": 512, "crc": False},
    "aos, control field": {"kind": "aos", "frame_bytes": 892, "has_control_field": True}
    | {"crc": False, "derandomize": True, "parity_bytes": 128}
    | MARKED,
}
every_framing = pytest.mark.parametrize("options", FRAMINGS.values(), ids=FRAMINGS)


def deframe(data, chance=None, lull=Lull.NONE, **options):
    given = {k: v for k, v in options.items() if k not in ("secondary", "has_control_field")}
    deframer, packets, at = new_deframer(Framing(**given), tally := Tally()), [], 0
    while at < len(data):
        size = chance.choice([1, 2, 7, 100, 1_000, 20_000]) if chance else len(data)
        packets += deframer.feed(data[at : (at := at + size)], lull)
    return packets + deframer.feed(lull=Lull.END), tally


def units_of(framer, packets):
    return [(framer.unit(1, *zone[:2]), zone[2]) for zone in framer.zones(packets)]


def test_the_pseudo_random_sequence_is_the_standards():
    assert pseudo_random(5).hex() == "ff480ec09a"


@every_framing
def test_any_pieces_give_every_packet_of_every_channel(options):
    for chance in map(random.Random, SEEDS[:4]):
        framer, sent = Framer(**options), {1: some_packets(chance, 30), 5: some_packets(chance, 20)}
        zones = {channel: [*framer.zones(packets)] for channel, packets in sent.items()}
        stream, frames = b"", 0
        while channel := chance.choice([each for each in zones if zones[each]] or [0]):
            stream += framer.unit(channel, *zones[channel].pop(0)[:2])
            stream += framer.idle(channel) if (is_idle := chance.random() < 0.2) else b""
            frames += 1 + is_idle
        for lull in Lull.NONE, Lull.PAUSE:
            packets, tally = deframe(stream, chance, lull, **options)
            for own in sent.values():
                assert [each for each in packets if each in own] == own
            assert tally == Tally(bytes=len(stream), frames=frames, packets=50)
        assert deframe(stream, **options, virtual_channels=(5,))[0] == sent[5]


@every_framing
@pytest.mark.parametrize("damage", ["lost", "cut", "noise", "twice", "begun", "spliced", "flipped"])
def test_only_what_is_damaged_is_lost(options, damage):
    if damage == "flipped" and not options.get("crc", True):
        damage = "lost"
    for chance in map(random.Random, SEEDS):
        sent = some_packets(chance, 60)
        units = units_of(Framer(**options), sent)
        at = chance.randrange(4, len(units) - 5)
        (unit, touched), (following, _) = units[at : at + 2]
        size = len(unit) - options.get("parity_bytes", 0)
        place, other = chance.sample(range(11, size), 2)
        before, after = (b"".join(u for u, _ in part) for part in (units[:at], units[at + 1 :]))
        if damage == "begun":
            before, touched = b"", [p for _, own in units[: at + 1] for p in own]
        if damage == "spliced":
            after, touched = after[len(following) :], touched + units[at + 1][1]
        middle = {
            "lost": b"",
            "cut": unit[:place],
            "noise": chance.randbytes(chance.choice([1, 5, 301, 5_000])) + unit,
            "twice": unit + unit,
            "begun": unit[place:],
            "spliced": unit[:place] + following[other:],
            "flipped": unit[:place] + bytes([unit[place] ^ 4]) + unit[place + 1 :],
        }[damage]
        packets, tally = deframe(before + middle + after, chance, **options)
        spoilt = [] if damage in ("noise", "twice") else touched
        assert packets == [each for each in sent if each not in spoilt]
        assert tally.lost_frames == {"noise": 0, "twice": 0, "begun": 0, "spliced": 2}.get(
            damage, 1
        )
        if damage in ("cut", "flipped"):
            assert (tally.bad_frames, tally.skipped_bytes) == (1, len(middle))
        if damage == "noise":
            noise = len(before), len(before) + len(middle) - len(unit)
            assert (tally.bad_frames, tally.first_stretches) == (0, [noise])


def test_a_packet_is_not_joined_across_a_loss_that_the_count_hides():
    framer, sent = Framer("tm", 64), some_packets(random.Random(1), 400, [90, 150])
    units = units_of(framer, sent)
    packets, _ = deframe(b"".join(u for u, _ in units[:9] + units[9 + 256 :]), **framer.options,
                         kind="tm", frame_bytes=64)  # fmt: skip
    spoilt = [p for _, own in units[9 : 9 + 256] for p in own]
    assert packets == [each for each in sent if each not in spoilt]


def test_a_vehicle_that_restarts_has_lost_no_frames():
    first, second = Framer("tm", 64), Framer("tm", 64)
    second._master, second._counts = -1, {1: -1}
    packets = some_packets(random.Random(2), 50, [40])
    found, tally = deframe(
        first.stream(packets) + second.stream(packets), kind="tm", frame_bytes=64
    )
    assert (found, tally.lost_frames) == (2 * packets, 0)


@pytest.mark.parametrize("sizes", [[5], [20, 400], range(1, 3_000)], ids=str)
@pytest.mark.parametrize("damage", ["none", "noise", "zeros", "cut", "version", "length", "begun"])
def test_bare_packets_go_on_after_damage(sizes, damage):
    for chance in map(random.Random, SEEDS):
        sent = some_packets(chance, 80, sizes)
        one = sent[at := chance.randrange(20, 60)]
        place = chance.randrange(1, len(one))
        middle = {
            "none": one,
            "noise": chance.randbytes(chance.choice([1, 3, 50, 5_000])) + one,
            "zeros": bytes(chance.choice([7, 100])) + one,
            "cut": one[: max(2, place)],
            "version": bytes([one[0] | 0xE0]) + one[1:],
            "length": one[:4] + bytes([one[4] ^ 0x21]) + one[5:],
            "begun": one[place:],
        }[damage]
        before = [] if damage == "begun" else sent[:at]
        stream = b"".join([*before, middle, *sent[at + 1 :]])
        packets, tally = deframe(stream, chance, kind="packets")
        is_kept = damage in ("none", "noise", "zeros")
        assert packets == [*before, *[one] * is_kept, *sent[at + 1 :]]
        assert tally.skipped_bytes == len(middle) - is_kept * len(one)


@pytest.mark.parametrize(
    ("identity", "covered", "is_unsure"),
    [
        pytest.param(0x0123, 3, False, id="ends-with-a-later-packet"),
        pytest.param(0x1123, 0, False, id="a-telecommand-that-ends-with-the-rest"),
        pytest.param(0x0123, 3, True, id="at-the-very-start"),
    ],
)
def test_a_stream_that_begins_in_mid_packet_makes_up_no_packet(identity, covered, is_unsure):
    """The rest of the first packet holds what reads as a header."""
    apids = [5, 700, 9, 5, 5, 5, 5, 5, 5, 5, 5]
    apids[0] = 6 if is_unsure else 5
    counts = {apid: itertools.count(100 * apid) for apid in apids}
    sent = [space_packet(a, b"\xff" * (20 + n), next(counts[a])) for n, a in enumerate(apids)]
    claimed = 10 + sum(map(len, sent[:covered])) + 9 * is_unsure
    header = struct.pack(">3H", identity, 0xC001, claimed - 1)
    rest = b"\xff" * (not is_unsure) + header + b"\xff" * 10
    packets, tally = deframe(rest + b"".join(sent), kind="packets")
    assert (packets, tally.skipped_bytes) == (sent, len(rest))


def test_a_packet_that_damage_may_have_reached_is_not_believed():
    sent = [space_packet(5, bytes([n]) * 50, n) for n in range(40)]
    for chance in map(random.Random, SEEDS):
        stream, at = b"".join(sent), 56 * 20 + chance.randrange(10, 50)
        packets, _ = deframe(
            stream[:at] + chance.randbytes(112) + stream[at + 112 :], kind="packets"
        )
        assert packets == sent[:20] + sent[23:]


def test_packets_inside_packets_and_counts_that_stand_still_are_no_damage():
    chance = random.Random(3)
    live = some_packets(chance, 200, [30])
    wrappers = [space_packet(9, b"".join(live[n : n + 1 + n % 7]), n) for n in range(150)]
    sent = [each for n in range(150) for each in (live[n + 10], wrappers[n])]
    sent += [space_packet(apid, chance.randbytes(apid)) for apid in range(1, 200)]
    for lull in Lull.NONE, Lull.PAUSE:
        assert deframe(b"".join(sent), chance, lull, kind="packets")[0] == sent


def test_a_slow_link_gives_each_packet_at_its_pause_and_noise_holds_nothing_up():
    deframer = new_deframer(Framing(kind="packets"), Tally())
    first, *rest = (space_packet(5, b"\xaa" * 9, n) for n in range(9))
    claims_much = bytes.fromhex("0123c000f000")
    assert deframer.feed(claims_much + first + rest[0], Lull.PAUSE) == [first, rest[0]]
    for each in rest[1:]:
        assert deframer.feed(claims_much * (each is rest[4]) + each, Lull.PAUSE) == [each]


def test_fprime_frames_lose_only_what_is_damaged():
    for chance in map(random.Random, SEEDS):
        inner = fprime_frame(b"\0\0\0\1 in a file")
        sent = [b"\0\0\0\2" + chance.randbytes(chance.randrange(300)) + inner for _ in range(30)]
        frames = list(map(fprime_frame, sent))
        frames[5], frames[9] = frames[5][:20], frames[9][:6] + b"\xf0" + frames[9][7:15]
        frames[20] = chance.randbytes(99) + frames[20]
        packets, tally = deframe(b"".join(frames), chance, Lull.PAUSE, kind="fprime")
        assert packets == [space_packet(2, each) for each in sent[:5] + sent[6:9] + sent[10:]]
        assert (tally.bad_frames, tally.skipped_bytes) == (2, 20 + 15 + 99)


def test_a_damaged_length_holds_up_no_fprime_frame():
    deframer = new_deframer(Framing(kind="fprime"), Tally())
    stream = bytes.fromhex("deadbeef0000f000") + fprime_frame(b"\0\1x")
    assert deframer.feed(stream, Lull.PAUSE) == [space_packet(1, b"\0\1x")]


@pytest.mark.parametrize("choice", range(len(fuzzing.OPTIONS)))
def test_the_fuzzing_target(choice):
    options = dict(fuzzing.OPTIONS[choice])
    for chance in map(random.Random, SEEDS):
        packets = some_packets(chance, 30, [1, 9, 40])
        stream = b"".join(map(fprime_frame, packets) if options["kind"] == "fprime" else packets)
        stream = bytearray(
            Framer(**options).stream(packets) if "frame_bytes" in options else stream
        )
        for _ in range(8):
            at = chance.randrange(len(stream))
            stream[at : at + chance.randrange(9)] = chance.randbytes(chance.randrange(9))
        fuzzing.target(bytes([choice, chance.randrange(256)]) + stream)


@pytest.mark.parametrize("options", [{"kind": "packets"}, FRAMINGS["tm"], FRAMINGS["aos, bare"]])
def test_endless_noise_takes_no_memory_and_gives_no_packet(options):
    deframer, chance = new_deframer(Framing(**options), tally := Tally()), random.Random(4)
    for _ in range(8):
        assert deframer.feed(chance.randbytes(2**17)) == []
        assert deframer.held_bytes < 2**19
    assert tally.frames == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "packets", "frame_bytes": 99}, "--frame-bytes is for --framing tm or aos"),
        ({"kind": "fprime", "crc": False}, "--no-crc is for"),
        ({"kind": "tm", "insert_bytes": 2}, "--insert-bytes is for --framing aos"),
        ({"kind": "tm", "frame_bytes": 2_049}, "from 16 to 2,048"),
        ({"kind": "tm", "virtual_channels": (8,)}, "from 0 to 7"),
        ({"kind": "tm"}, "needs --frame-bytes"),
    ],
)
def test_options_that_cannot_be_meant(options, cause):
    with pytest.raises(FormatError, match=cause):
        deframe(b"", **options)


@every_framing
def test_frames_are_told_from_packets(options):
    packets = some_packets(random.Random(5), 60, [9, 40, 300])
    assert guess_options(b"".join(packets)[3:]) is None
    if options.get("sync_marker") or not options.get("derandomize"):
        assert f"--framing {options['kind']}" in guess_options(
            Framer(**options).stream(packets)[77:]
        )


SNPP = {"kind": "aos", "frame_bytes": 892, "parity_bytes": 128, "crc": False} | MARKED
TM = {"kind": "tm", "frame_bytes": 1_115, "crc": False}


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("snpp/snpp_synchronized_cadus.dat", SNPP | {"derandomize": True}, 12),
        ("tm-aos/dumpFile_tm_1.hex", TM | MARKED | {"parity_bytes": 160}, 613),
        ("tm-aos/dumpFile_tm_large_packets.hex", TM, 5),
        ("tm-aos/dumpFile_tm_segmentation_bug.hex", TM, 6),
        ("tm-aos/dumpFile_tm_segmentation_mixed.hex", TM, 10),
        ("tm-aos/dumpFile_tm_gap_1.hex", TM, 5),
        ("tm-aos/dumpFile_aos_1.hex", SNPP | {"virtual_channels": (0,)}, 23),
        ("tm-aos/dumpFile_aos_1_gap.hex", SNPP | {"virtual_channels": (0,)}, 19),
    ],
)
def test_real_frames_give_what_yamcs_finds(name, options, count):
    data = real(f"frames/{name}").read_bytes()
    data = bytes.fromhex(data.decode()) if name.endswith(".hex") else data
    packets, tally = deframe(data, random.Random(6), **options)
    assert (len(packets), tally.skipped_bytes) == (count, 0)
    if theirs := json.loads(real("frames/yamcs.expected.json").read_text()).get(name):
        digests = sorted(hashlib.sha256(each).hexdigest()[:16] for each in packets)
        assert digests == sorted(each[3] for each in theirs["apid_seq_length_sha256"])
        assert tally.frames == theirs["frames"]
