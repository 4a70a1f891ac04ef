"""`telemetry import` and `register`: what they say, and what a replace leaves."""

import re
import struct
from collections import Counter

import httpx
import pytest

from downrange import Receipt, RefusedError, Replace, Sample
from downrange_cli.replacing import spare_others
from tests.formats.test_table_readings import CASES, NOON
from tests.formats.xtce_writer import document, housekeeping, integer, packet, polynomial, tag

A, B = "2026-03-01T12:00:00Z", "2026-03-01T12:00:01Z"
TWO_APIDS = document(
    [integer("MODE"), integer("OWN")],
    housekeeping("MODE", "OWN"),
    housekeeping("MODE", apid=2, name="Other"),
)


def written(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


async def values(client, vehicle, channel):
    return sorted(each.val for each in await client.fetch_samples(vehicle, channel))


def test_warnings_of_receipts_are_summed_up():
    receipts = [
        Receipt(warnings=["999 samples conflict.", "One is dated 2106.", "APID 1: lost 2."]),
        Receipt(warnings=["2 samples conflict.", "One is dated 2107.", "APID 2: lost 2."]),
    ]
    assert sum(receipts, Receipt()).warnings == [
        "1,001 samples conflict.",
        "One is dated 2106.",
        "APID 1: lost 2.",
        "APID 2: lost 2.",
    ]


def test_a_dry_run_needs_no_stack_and_an_import_says_the_same(stack, vehicle, tmp_path):
    table = "telemetry", "import", CASES / "csv-elapsed-lands-in-1970" / "one.csv"
    preview = stack.json(*table, "--dry-run", DOWNRANGE_HOME=str(tmp_path))
    assert (preview["time"]["field"], preview["beg"], preview["end"]) == ("Time (s)", 0, 10**6)
    assert preview["channels"] == [{"name": "height", "type": "int", "units": None, "samples": 2}]
    assert "--epoch" in preview["warnings"][0]
    stack.run(*table, "--dry-run", "--vehicle", vehicle)
    assert stack.json(*table, "--vehicle", vehicle) == preview | {"stored": 2, "duplicates": 0}
    again = stack.run(*table, "--vehicle", vehicle)
    assert again.stdout == "Stored 0 samples; 2 were duplicates.\n"
    assert "Time: Time (s), in s, from 1970" in again.stderr
    assert "Channels: height (int)" in again.stderr


async def test_the_units_of_a_preview_are_those_that_are_stored(client, vehicle, tmp_path):
    path = written(tmp_path / "stand.csv", f"time,bus_V,Thrust (N),count\n{A},28,450,1\n")
    said = (await client.import_file(vehicle, path))["channels"]
    expected = {"bus_V": "V", "Thrust (N)": "N", "count": None}
    for channels in said, await client.channels(vehicle):
        assert {each["name"]: each["units"] for each in channels} == expected


async def test_a_replace_refuses_a_stray_row(stack, client, vehicle, tmp_path):
    old = written(tmp_path / "old.csv", f"time,x\n2026-02-01T00:00:00Z,1\n{A},2\n")
    new = written(tmp_path / "new.csv", f"time,x\n{A},3\n1970-01-01T00:00:00Z,4\n{B},5\n")
    stack.run("telemetry", "import", old, "--vehicle", vehicle)
    replace = "telemetry", "import", new, "--vehicle", vehicle, "--replace"
    said = stack.run(*replace, status=1).stderr
    assert "line 3 has the time 1970-01-01" in said
    assert "--begin and --end" in said
    assert await values(client, vehicle, "x") == [1, 2]
    stack.run(*replace, "--begin", A)
    assert await values(client, vehicle, "x") == [1, 3, 4, 5]


async def test_a_replace_leaves_the_samples_of_other_apids(stack, client, vehicle, tmp_path):
    xtce = written(tmp_path / "sat.xml", TWO_APIDS)

    def imported(apid, bodies, *options):
        packets = (packet(body, apid=apid, count=t, time=NOON // 10**6 + t) for t, body in bodies)
        file = written(tmp_path / "pass.bin", b"".join(packets))
        return stack.json("telemetry", "import", file, "--vehicle", vehicle, *options)

    imported(1, [(0, "0101"), (1, "0202"), (3, "0303")], "--xtce", xtce)
    imported(2, [(1, "14"), (2, "15")])
    mended = [(0, "0401"), (3, "0503")]
    imported(1, mended, "--replace")
    assert await values(client, vehicle, "MODE") == [4, 5, 20, 21]
    assert await values(client, vehicle, "OWN") == [1, 3]
    doubled = integer("MODE", 8, tag("DefaultCalibrator", polynomial(0, 2)))
    await client.register_xtce(
        vehicle, TWO_APIDS.replace(integer("MODE").encode(), doubled.encode())
    )
    stack.run("telemetry", "reprocess", "--vehicle", vehicle, "--wait")
    assert await values(client, vehicle, "MODE") == [8, 10, 40, 42]
    imported(1, mended, "--replace", "--all-apids")
    assert await values(client, vehicle, "MODE") == [8, 10]
    # Their packets are still in the log, which must not bring them back.
    imported(1, mended, "--replace")
    assert await values(client, vehicle, "MODE") == [8, 10]


async def test_a_replace_with_only_the_broker(stack, client, vehicle, tmp_path):
    broker = {"DOWNRANGE_HOME": str(tmp_path), "DOWNRANGE_AMQP_URL": stack.connection("AMQP_URL")}

    xtce = written(tmp_path / "sat.xml", TWO_APIDS)

    def replace(apid, body):
        file = written(tmp_path / "pass.bin", packet(body, apid=apid, time=NOON // 10**6))
        options = "--vehicle", vehicle, "--xtce", xtce, "--replace"
        stack.run("telemetry", "import", file, *options, **broker)

    await client.publish(vehicle, {"MODE": [Sample(NOON, 9)]})
    replace(1, "0101")
    assert await values(client, vehicle, "MODE") == [1]
    replace(2, "14")
    replace(1, "0201")
    assert sorted(await values(client, vehicle, "MODE")) == [2, 20]


async def test_a_replace_asks_for_much_of_other_apids_in_parts(client, vehicle, monkeypatch):
    await client.register_xtce(vehicle, TWO_APIDS)
    packets = (packet("14", apid=2, count=n, time=NOON // 10**6 + n) for n in range(8))
    await client.publish_packets(vehicle, b"".join(packets), stream="dump")
    ask = client.ask

    async def sparingly(command, **fields):
        if fields["end"] - fields["begin"] > 2 * 10**6:
            raise RefusedError("Ask for less.", code="too_large")
        return await ask(command, **fields)

    monkeypatch.setattr(client, "ask", sparingly)
    replace = Replace(begin=NOON, end=NOON + 8 * 10**6)
    assert (await spare_others(client, vehicle, "dump", replace, [1], ["MODE"])).removed == 0
    await client.publish(vehicle, {"MODE": [Sample(NOON + 1, 3)]}, replace=replace)
    assert await values(client, vehicle, "MODE") == [3, *[20] * 8]


async def test_an_import_says_that_the_registration_changed(stack, client, vehicle, tmp_path):
    await client.register_xtce(vehicle, TWO_APIDS)
    old = written(tmp_path / "old.xml", document([integer("V")], housekeeping("V")))
    file = written(tmp_path / "old.bin", packet("07", time=NOON // 10**6))
    command = "telemetry", "import", file, "--vehicle", vehicle, "--xtce", old
    assert stack.json(*command, "--no-register")["warnings"] == []
    assert (await client.xtce(vehicle))[0] == TWO_APIDS
    assert await values(client, vehicle, "V") == [7]
    [warning] = stack.json(*command)["warnings"]
    assert "registration changed" in warning
    assert "--no-register" in warning
    assert stack.json(*command)["warnings"] == []


async def test_a_folder_decodes_live_packets_and_gives_its_limits(stack, client, vehicle, tmp_path):
    folder = CASES / "xtce-several-files"
    alarm = '<DefaultAlarm><StaticAlarmRanges><WarningRange maxInclusive="20"/></StaticAlarmRanges>'
    types = (folder / "types.xml").read_text()
    types = types.replace(
        "</IntegerParameterType>", f"{alarm}</DefaultAlarm></IntegerParameterType>"
    )
    written(tmp_path / "types.xml", types)
    written(tmp_path / "pom.xml", "<project/>")
    kite = written(tmp_path / "kite.xml", (folder / "kite.xml").read_bytes())
    register = "telemetry", "register", "--vehicle", vehicle
    assert "A file may be missing" in stack.run(*register, kite, status=1).stderr
    assert "Clock of Status: CLOCK" in stack.run(*register, tmp_path).stdout
    await client.publish_packets(vehicle, (folder / "packets.bin").read_bytes())
    [latest] = await client.latest(vehicle, "VOLTS")
    assert (latest["val"], latest["level"]) == (28, "warning")


async def test_live_segments_are_told_from_message_to_message(client, vehicle):
    await client.register_xtce(vehicle, TWO_APIDS)
    for count, flags in enumerate([1, 0, 2, 3]):
        whole = packet(bytes([count]), apid=2, time=NOON // 10**6 + count)
        own = whole[:2] + struct.pack(">H", flags << 14 | count) + whole[4:]
        await client.publish_packets(vehicle, own)
    assert await values(client, vehicle, "MODE") == [0, 3]


async def test_the_gateway_imports_an_upload_whole_or_not_at_all(client, vehicle, tmp_path):
    good = written(tmp_path / "a.csv", f"time,box,x\n{A},p,1\n{A},q,2\n")
    preview = await client.import_file(vehicle, good, dry_run=True, series=["box"])
    assert [each["name"] for each in preview["channels"]] == ["p.x", "q.x"]
    with pytest.raises(RefusedError, match="line 4"):
        await client.import_file(
            vehicle, written(tmp_path / "b.csv", f"{good.read_text()}soon,p,3")
        )
    assert await client.channels(vehicle) == []
    done = await client.import_file(vehicle, good, series=["box"])
    assert done == preview | {"stored": 2, "duplicates": 0}

    packets = written(tmp_path / "pass.bin", packet("09", apid=2, time=NOON // 10**6))
    with pytest.raises(RefusedError, match="first register"):
        await client.import_file(vehicle, packets)
    await client.register_xtce(vehicle, TWO_APIDS)
    assert (await client.import_file(vehicle, packets))["time"]["field"] == "TIME"
    assert await values(client, vehicle, "MODE") == [9]


async def test_uploads_are_counted(client, vehicle, tmp_path):
    monitor = (await client.requester.command("gateway.health"))["monitor"]

    def counts():
        page = httpx.get(f"http://{monitor}/metrics", timeout=60, trust_env=False).text
        found = re.findall(r"(?m)^downrange_(upload\S+) (.*)", page)
        return Counter({name: float(count) for name, count in found})

    before, good = counts(), written(tmp_path / "a.csv", f"time,x\n{A},1\n")
    for dry_run in True, False, False:
        await client.import_file(vehicle, good, dry_run=dry_run)
    with pytest.raises(RefusedError):
        await client.import_file(vehicle, good, time_column="none")
    assert counts() - before == {
        'uploads_total{outcome="previewed"}': 1,
        'uploads_total{outcome="imported"}': 2,
        'uploads_total{outcome="refused"}': 1,
        "upload_bytes_total": 4 * good.stat().st_size,
    }


async def test_exports_with_iso_times_come_back(stack, client, new_vehicle, tmp_path):
    first, table = new_vehicle(), tmp_path / "out.csv"
    sent = {"+5V": [5.25, 28.0], "note": ["1e3", "", b"\x00\x01\x02", "AAEC"], "n": [1, 2.0]}
    samples = {
        c: [{"beg": NOON + n, "val": v} for n, v in enumerate(own)] for c, own in sent.items()
    }
    await client.publish(first, samples, stream="dump")
    for command, names in (("archive", "export"), sent), (("telemetry", "fetch", "note"), ["note"]):
        exported = stack.run(*command, "--vehicle", first, "--format", "csv", "--times", "utc")
        assert "2026-03-01" in exported.stdout
        second = new_vehicle()
        stack.run("telemetry", "import", written(table, exported.stdout), "--vehicle", second)
        for name in names:
            both = [await client.fetch_samples(each, name) for each in (first, second)]
            assert repr(both[0]) == repr(both[1])
