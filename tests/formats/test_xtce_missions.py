"""Real packets, against space-packet-parser reading the same XTCE by itself."""

import json

import pytest
from space_packet_parser import ccsds_generator, load_xtce

from tests.formats.xtce_writer import decode, schema


def decode_mission(folder, name, **options):
    xtce, packets = (folder / f"{name}.xml").read_bytes(), (folder / f"{name}.ccsds").read_bytes()
    return decode(xtce, packets, **options)


def identity(row):
    return row["PKT_APID"], row.get("SRC_SEQ_CTR", row.get("SEQ_CTR"))


def test_jpss_matches_the_expected_file(real_packets):
    expected = json.loads((real_packets / "jpss.expected.json").read_text())
    options = {"time": "DOY:d,MSEC:ms,USEC:us", "epoch": "1958-01-01"}
    [frame], report = decode_mission(real_packets, "jpss", **options)
    columns = frame.to_pydict()
    times = columns.pop("beg")
    assert (times[0], times[-1]) == (expected["time"]["first_us"], expected["time"]["last_us"])
    assert expected["parameters"] == {
        name: {"count": len(v), "min": min(v), "max": max(v), "first": v[0], "last": v[-1]}
        for name, v in columns.items()
    }
    assert report.warnings() == []
    assert schema(frame, "ADGPSVELX")["units"] == "m/s"


@pytest.mark.filterwarnings("ignore:Number of bits parsed")
@pytest.mark.parametrize(
    ("name", "root", "fine_us", "count", "wrong_length"),
    [
        ("idex", "CCSDSPacket", 20, 78, {}),
        ("ctim", "CCSDSTelemetryPacket", 1000, 1499, {"1": 104, "20": 1}),
    ],
)
def test_every_value_agrees_with_the_library(
    real_packets, name, root, fine_us, count, wrong_length
):
    options = {"time": f"SHCOARSE:s,SHFINE:{fine_us}us", "epoch": "UNIX"}
    frames, report = decode_mission(real_packets, name, **options)
    rows = {identity(row): row for frame in frames for row in frame.to_pylist()}
    assert (len(rows), report.counts()["wrong_length"]) == (count, wrong_length)

    definition = load_xtce(real_packets / f"{name}.xml")
    for packet in ccsds_generator((real_packets / f"{name}.ccsds").read_bytes()):
        expected = dict(definition.parse_bytes(packet, root_container_name=root))
        expected["beg"] = expected["SHCOARSE"] * 10**6 + expected["SHFINE"] * fine_us
        assert rows.pop(identity(expected)) == expected
    assert not rows
