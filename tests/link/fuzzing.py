"""A target for a fuzzer: whatever the bytes, only whole packets come out, and memory is bounded.

pip install atheris && python -m tests.link.fuzzing -max_total_time=60
"""

import sys
from functools import cache

FRAMES = {"frame_bytes": 24, "crc": False}
OPTIONS = [
    {"kind": "packets"},
    {"kind": "packets", "prefix_bytes": 3},
    {"kind": "fprime"},
    {"kind": "tm", "frame_bytes": 24},
    {"kind": "tm", **FRAMES},
    {"kind": "tm", **FRAMES, "sync_marker": True, "derandomize": True, "parity_bytes": 2},
    {"kind": "aos", **FRAMES},
    {"kind": "aos", **FRAMES, "sync_marker": True, "insert_bytes": 2, "control_field": True},
]
MOST_HELD_BYTES = 2**20


def target(data):
    """The first byte chooses the framing, and the second how the rest arrives."""
    from downrange_formats import ccsds
    from downrange_formats.framing import Framing, Lull, Tally, new_deframer
    from downrange_formats.framing.recognizing import guess_options

    choice, pace, data = data[:1] or b"\0", int.from_bytes(data[1:2]), data[2:]
    framing, tally = Framing(**OPTIONS[choice[0] % len(OPTIONS)]), Tally()
    deframer, packets, size = new_deframer(framing, tally), [], 1 + pace // 4
    for at in range(0, len(data), size):
        packets += deframer.feed(data[at : at + size], Lull(pace % 3))
        assert deframer.held_bytes <= MOST_HELD_BYTES
    packets += deframer.feed(lull=Lull.END)
    assert (tally.bytes, tally.packets, deframer.held_bytes) == (len(data), len(packets), 0)
    for each in packets:
        assert len(ccsds.leading_headers(each, framing.prefix_bytes).start) == 1
        assert int.from_bytes(each[framing.prefix_bytes :][4:6]) + 7 + framing.prefix_bytes == len(
            each
        )
    if framing.kind == "packets":
        assert sum(map(len, packets)) + tally.skipped_bytes == len(data)
        if not packets or choice[0] % len(OPTIONS):
            guess_options(data)
        else:
            _decoder().decoding(b"".join(packets), 0)


@cache
def _decoder():
    from downrange_formats.definitions import load_decoder
    from downrange_formats.xtce import DecodeOptions
    from tests.link.making import dictionary

    return load_decoder(dictionary(), DecodeOptions())


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["downrange_formats"]):
        import downrange_formats.framing.recognizing  # noqa: F401

        _decoder()
    atheris.Setup(sys.argv, target)
    atheris.Fuzz()
