import gzip
import io

import pytest

from downrange_formats.ccsds import read_headers, read_packets
from downrange_formats.errors import FormatError
from tests.formats.xtce_writer import packet

PACKETS = [packet(b"\xaa" * n, count=n) for n in range(1, 6)]  # of 11 to 15 bytes
FILE = b"".join(PACKETS)


def read_until_error(data, **options):
    chunks = []
    with pytest.raises(FormatError) as error:
        chunks.extend(read_packets(io.BytesIO(data), **options))
    return b"".join(chunks), str(error.value)


@pytest.mark.parametrize("chunk_bytes", [1, 5, 12, 30, 2**19])
@pytest.mark.parametrize("prefix", [b"", b"\xff\xfe\xfd"])
def test_chunks_are_whole_packets(prefix, chunk_bytes):
    data = b"".join(prefix + one for one in PACKETS)
    stream = io.BytesIO(data)
    chunks = list(read_packets(stream, prefix_bytes=len(prefix), chunk_bytes=chunk_bytes))
    counts = [n for c in chunks for n in read_headers(c, prefix_bytes=len(prefix)).count]
    assert (b"".join(chunks), counts) == (data, [1, 2, 3, 4, 5])
    assert max(map(len, chunks)) < chunk_bytes + 18


def test_an_empty_file_has_no_packets():
    assert list(read_packets(io.BytesIO())) == []


def test_the_largest_packet_is_read():
    largest = packet(bytes(65_532), apid=2046, count=16_383)
    headers = read_headers(PACKETS[0] + largest)
    assert (headers.start[1], headers.length[1]) == (11, 65_542)
    assert (headers.apid[1], headers.count[1]) == (2046, 16_383)


@pytest.mark.parametrize("chunk_bytes", [7, 2**19])
@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (PACKETS[0][:-1], "is cut short: the data ends after 10 of its 11 bytes"),
        (PACKETS[0][:3], "is cut short: the data ends after 3 bytes"),
        (b"time,volts\n" + FILE, "is no space packet: its version bits are 011"),
    ],
)
def test_whole_packets_come_before_the_error(rest, cause, chunk_bytes):
    read, message = read_until_error(FILE + rest, chunk_bytes=chunk_bytes)
    assert read == FILE
    assert message.startswith(f"packet 6, at byte 65, {cause}")
    assert "--skip-bytes N" in message


def test_a_forgotten_prefix_is_named():
    data = b"".join(bytes.fromhex("1acffc1d") + one for one in PACKETS)
    assert read_until_error(data)[1].endswith("line up with --skip-bytes 4")


def test_a_gzip_file_is_not_taken_for_packets():
    read, message = read_until_error(gzip.compress(FILE * 100, mtime=0))
    assert read == b""
    assert "gzip" in message


def test_a_negative_prefix_is_refused():
    assert "--skip-bytes is -1" in read_until_error(FILE, prefix_bytes=-1)[1]
