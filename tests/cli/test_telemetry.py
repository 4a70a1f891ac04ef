"""The `telemetry` commands, run as users run them."""

import json
import warnings

import pytest
import space_packet_parser

from downrange import Sample
from downrange_cli.demo import mission

S = 10**6
T0 = 1_735_689_600 * S
TABLE = "time,volts_V,mode\n2025-01-01T00:00:00Z,28.5,ON\n2025-01-01T00:00:01Z,28.25,OFF\n"


def counts(answer):
    return {key: answer[key] for key in ("stored", "duplicates", "removed") if key in answer}


@pytest.fixture
def telemetry(stack, vehicle):
    def run(*arguments, as_json=True, **options):
        command = "telemetry", *arguments, "--vehicle", vehicle
        return stack.json(*command, **options) if as_json else stack.run(*command, **options)

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def test_a_table_goes_in_once_and_comes_out_in_each_form(telemetry, saved, tmp_path):
    assert counts(telemetry("import", saved(TABLE))) == {"stored": 4, "duplicates": 0}
    excel = "Bench log\r\nmode;time;volts_V\r\nOFF;2025-001T00:00:01;28,25\r\n;;\r\n"
    assert counts(telemetry("import", saved(excel.encode("utf-16")))) == {
        "stored": 0,
        "duplicates": 2,
    }
    listed = [(c["name"], c["type"], c["units"]) for c in telemetry("channels")["channels"]]
    assert listed == [("mode", "text", None), ("volts_V", "float", "V")]
    assert telemetry("fetch", "volts_V", "--min-duration", "1m", "--min-max") == {
        "samples": [{"beg": T0, "end": T0 + 60 * S, "val": 28.375, "min": 28.25, "max": 28.5}]
    }
    table = telemetry("fetch", "mode", "--begin", "2025-01-01T00:00:01Z", as_json=False).stdout
    assert [line.split() for line in table.splitlines()] == [
        ["beg", "end", "val"],
        ["2025-01-01T00:00:01.000000Z", "2025-01-01T00:00:02.000000Z", "OFF"],
    ]
    exported = telemetry("fetch", "volts_V", "--format", "csv", as_json=False).stdout
    assert counts(telemetry("import", "-", stdin=exported)) == {"stored": 0, "duplicates": 2}
    telemetry("fetch", "mode", "--plot", tmp_path / "mode.svg", as_json=False)
    assert "OFF" in (tmp_path / "mode.svg").read_text()


def test_a_bad_file_gets_its_place_and_can_be_imported_again(telemetry, saved):
    bad = saved(TABLE + "teatime,28,ON\n2025-01-01T00:00:03Z,27,ON\n")
    refusal = telemetry("import", bad, as_json=False, status=1).stderr
    assert "line 4, column" in refusal
    assert "'teatime'" in refusal
    assert "4 samples were stored" in refusal
    mended = saved(bad.read_text().replace("teatime", "2025-01-01T00:00:02Z"))
    assert counts(telemetry("import", mended)) == {"stored": 4, "duplicates": 4}


async def test_replace_removes_nothing_for_a_bad_file(telemetry, saved, client, vehicle):
    await client.publish(vehicle, {"x": [Sample(T0 + t * S, t) for t in range(5)]})
    finer = "time,x\n2025-01-01T00:00:01Z,10\n2025-01-01T00:00:03Z,30\n"
    refusal = telemetry("import", saved(finer + "?,1\n"), "--replace", as_json=False, status=1)
    assert "Nothing was stored or removed" in refusal.stderr
    answer = telemetry("import", saved(finer), "--replace")
    assert counts(answer) == {"stored": 2, "duplicates": 0, "removed": 3}
    assert (await client.fetch(vehicle, "x"))["val"].to_pylist() == [0, 10, 30, 4]


def test_packets_with_a_prefix_a_gap_and_a_cut_end(telemetry, saved):
    packets = [b"SYNC" + each.tobytes() for each in mission.packets(6).reshape(-1, 1)]
    cut = saved(b"".join(packets[:2] + packets[4:])[:-1], "pass.bin")
    assert "--xtce" in telemetry("import", cut, as_json=False, status=1).stderr
    telemetry("register", saved(mission.xtce(), "mission.xml"), "--skip-bytes", 4)
    answer = telemetry("import", cut)
    assert (answer["stored"], answer["recording"]["skipped_bytes"]) == (33, 22)

    ran = telemetry(
        "import",
        saved(b"".join(packets[:2] + packets[4:])),
        "--format",
        "ccsds",
        "--json",
        as_json=False,
    )
    answer = json.loads(ran.stdout)
    assert (answer["stored"], answer["duplicates"]) == (11, 33)
    assert answer["packets"]["missing_packets"] == 2
    assert ran.stderr.count("Warning") == 1
    [note] = telemetry("fetch", "_notification")["samples"]
    assert note["val"]["text"] == "Sequence gap on APID 42: 2 missing"


async def test_watch_prints_live_samples_and_no_control_character(stack, client, vehicle):
    with stack.start("telemetry", "watch", "a[*", "--vehicle", vehicle, "--count", 1) as watching:
        try:
            assert "Watching" in watching.stderr.readline()
            await client.publish(vehicle, {"b": [Sample(0, 1)], "a[0]": [Sample(S, "\x1b[2J")]})
            out, _ = watching.communicate(timeout=60)
        finally:
            watching.kill()
    assert out.split() == ["1970-01-01T00:00:01.000000Z", "a[0]", r"\x1b[2J"]


def test_describe_and_note(telemetry, saved):
    telemetry("describe", "mode", "--merge", "--period", "5s")
    telemetry("import", saved(TABLE.replace("OFF", "ON")))
    assert telemetry("fetch", "mode")["samples"] == [{"beg": T0, "end": T0 + 6 * S, "val": "ON"}]
    telemetry("note", "Heater on", "--begin", 5, "--end", 9)
    said = {"severity": "info", "source": "operator", "text": "Heater on"}
    assert telemetry("fetch", "_notification")["samples"] == [{"beg": 5, "end": 9, "val": said}]
    assert "nearest known one is 'volts_V'" in telemetry("fetch", "volt", as_json=False).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["fetch", "x", "--begin", "noon"], 2, "'noon' is not a time"),
        (["fetch", "x", "--plot", "x.doc"], 2, "must end in"),
        (["import", "absent.csv"], 1, "absent.csv: No such file"),
        (["import", "."], 1, "Is a directory"),
    ],
)
def test_wrong_use(telemetry, arguments, status, cause):
    assert cause in telemetry(*arguments, as_json=False, status=status).stderr


async def test_jpss_matches_its_expected_values(telemetry, client, vehicle, real_packets):
    expected = json.loads((real_packets / "jpss.expected.json").read_text())
    options = "--time", "DOY:d,MSEC:ms,USEC:us", "--epoch", "1958-01-01"
    answer = telemetry(
        "import", real_packets / "jpss.ccsds", "--xtce", real_packets / "jpss.xml", *options
    )
    assert (answer["stored"], answer["duplicates"]) == (27 * 7_200, 0)
    for name, summary in expected["parameters"].items():
        table = await client.fetch(vehicle, name)
        val, beg = table["val"].to_pylist(), table["beg"].to_pylist()
        ours = {
            "count": len(val),
            "min": min(val),
            "max": max(val),
            "first": val[0],
            "last": val[-1],
        }
        assert ours == summary
        assert (beg[0], beg[-1]) == (expected["time"]["first_us"], expected["time"]["last_us"])
        [day] = (await client.fetch(vehicle, name, min_duration="1d", min_max=True)).to_pylist()
        assert (day["min"], day["max"]) == (summary["min"], summary["max"])
    # The import registered the XTCE, so the same packets can now go to the exchange as they are.
    raw = await client.publish_packets(vehicle, (real_packets / "jpss.ccsds").read_bytes())
    assert (raw.stored, raw.duplicates) == (0, 27 * 7_200)


@pytest.mark.parametrize(
    ("name", "root", "unit", "unit_us"),
    [("idex", "CCSDSPacket", "us", 1), ("ctim", "CCSDSTelemetryPacket", "ms", 1_000)],
)
async def test_real_packets_agree_with_space_packet_parser(
    telemetry, client, vehicle, real_packets, name, root, unit, unit_us
):
    packets, xtce = real_packets / f"{name}.ccsds", real_packets / f"{name}.xml"
    options = "--time", f"SHCOARSE:s,SHFINE:{unit}", "--epoch", "1970-01-01"
    answer = telemetry("import", packets, "--xtce", xtce, *options)

    definition, expected = space_packet_parser.load_xtce(xtce), {}
    with warnings.catch_warnings(action="ignore"):
        for raw in space_packet_parser.ccsds_generator(packets.read_bytes()):
            packet = definition.parse_bytes(raw, root_container_name=root)
            beg = int(packet["SHCOARSE"]) * S + int(packet["SHFINE"]) * unit_us
            for channel, value in packet.items():
                expected.setdefault(channel, set()).add((beg, value))
    assert answer["stored"] == sum(map(len, expected.values()))
    counts = {each["name"]: each["samples"] for each in await client.channels(vehicle)}
    assert counts == {channel: len(samples) for channel, samples in expected.items()}
    for channel in sorted(expected)[:: 1 + len(expected) // 150]:
        found = await client.fetch_samples(vehicle, channel)
        assert {(each.beg, each.val) for each in found} == expected[channel]
