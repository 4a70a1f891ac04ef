import gzip
import io

import pytest

from downrange_formats.ccsds import read_headers
from downrange_formats.errors import FormatError
from downrange_formats.framing import Framing, Tally
from downrange_formats.framing.recordings import damage, read_recording
from tests.formats.xtce_writer import packet

PACKETS = [packet(b"\xaa" * n, count=n) for n in range(1, 6)]  # of 11 to 15 bytes
FILE = b"".join(PACKETS)


def read(data, chunk_bytes=2**19, **options):
    framing, tally = Framing(kind="packets", **options), Tally()
    chunks = read_recording(io.BytesIO(data), framing, tally, chunk_bytes)
    return [each for chunk in chunks for each in chunk], " ".join(damage(tally))


def error_of(data, **options):
    with pytest.raises(FormatError) as error:
        read(data, **options)
    return str(error.value)


@pytest.mark.parametrize("chunk_bytes", [5, 30, 2**19])
@pytest.mark.parametrize("prefix", [b"", b"\xff\xfe\xfd"])
def test_chunks_are_whole_packets(prefix, chunk_bytes):
    packets = [prefix + one for one in [*[packet(b"x" * 65_000, apid=2)] * 2, *PACKETS * 50]]
    assert read(b"".join(packets), chunk_bytes, prefix_bytes=len(prefix)) == (packets, "")


def test_an_empty_file_has_no_packets():
    assert read(b"") == ([], "")


def test_the_largest_packet_is_read():
    largest = packet(bytes(65_532), apid=2046, count=16_383)
    headers = read_headers(PACKETS[0] + largest)
    assert (headers.start[1], headers.length[1]) == (11, 65_542)
    assert (headers.apid[1], headers.count[1]) == (2046, 16_383)


FAULTS = [
    (PACKETS[0][:-1], "is cut short: the data ends after 10 of its 11 bytes"),
    (PACKETS[0][:3], "is cut short: the data ends after 3 bytes"),
    (b"time,volts\n", "is no space packet: its version bits are 011"),
]


@pytest.mark.parametrize(("rest", "cause"), FAULTS)
def test_a_message_must_be_whole_packets(rest, cause):
    with pytest.raises(FormatError, match=f"^packet 6, at byte 65, {cause}.*--skip-bytes N"):
        read_headers(FILE + rest)
    assert error_of(rest).startswith(f"packet 1, at byte 0, {cause}")


@pytest.mark.parametrize("rest", [rest for rest, _ in FAULTS])
def test_a_file_goes_on_after_damage_and_says_what_it_skipped(rest):
    later = [packet(b"\xaa", count=n) for n in range(6, 9)]
    said = f"Skipped {len(rest)} bytes in 1 damaged stretch: bytes 65 to {65 + len(rest)}."
    assert read(FILE + rest) == (PACKETS, said)
    assert read(FILE + rest + b"".join(later)) == (PACKETS + later, said)


def test_a_forgotten_prefix_is_named():
    data = b"".join(bytes.fromhex("1acffc1d") + one for one in PACKETS)
    assert error_of(data).endswith("line up with --skip-bytes 4")


def test_a_gzip_file_is_not_taken_for_packets():
    assert "gzip" in error_of(gzip.compress(FILE * 100, mtime=0))


def test_a_negative_prefix_is_refused():
    assert "--skip-bytes is -1" in error_of(FILE, prefix_bytes=-1)
