"""Deletes, renames and reprocesses: what each leaves, and what can and cannot bring data back."""

import struct

import pytest

from downrange import RefusedError, Replace
from downrange.mending_messages import DeleteSamples, Start
from downrange_telemetry import layout
from downrange_telemetry.packet_log import PacketLog
from tests.archive.rig import S, steady
from tests.formats import xtce_writer as xtce
from tests.link import making
from tests.mending.rig import T0, definition

PACKETS = [(1, T0 + n, n + 1, 7) for n in range(4)]


async def logged(bench):
    log = PacketLog(bench.database, bench.vehicle, None, *layout.whole_range(None, None))
    return [time // S - T0 async for found, _ in log.read() for time in found.time.tolist()]


async def test_a_delete_holds_for_what_was_received_before_it(bench):
    await bench.register(definition())
    await bench.send(PACKETS, received := bench.tick(), "realtime")
    assert (await bench.delete("A", dry_run=True)).removed == 4 == len(await bench.values("A"))
    job = await bench.delete("A")
    assert (job.removed, job.by) == (4, "ada")
    assert "A" not in await bench.channels()
    assert await bench.rows("A") == {}
    assert all(said["channelName"] != "A" for _, _, said in await bench.fetch("_schema"))
    assert await logged(bench) == [0, 1, 2, 3]

    receipt = await bench.send(PACKETS, received, "realtime", redelivered=True)
    assert receipt.stored == 0
    assert "4 samples were not stored" in receipt.warnings[0]
    await bench.register(definition(gain=2))
    await bench.reprocess()
    assert "A" not in await bench.channels()

    await bench.send(PACKETS[2:])
    await bench.register(definition(gain=3))
    await bench.reprocess()
    assert await bench.values("A") == [(2, 9), (3, 12)]


async def test_data_that_comes_while_a_delete_is_under_way_stays(bench):
    await bench.write({"a": steady([1, 2, 3], T0 * S)})
    job = await bench.start_edit(DeleteSamples(vehicle=bench.vehicle, channels=["a"]))
    await bench.write({"a": steady([9], (T0 + 5) * S)}, stream="realtime")
    assert not (await bench.job(job)).outcome, "live data did not wait for it"
    await bench.write({"a": steady([2], (T0 + 1) * S)})
    assert (await bench.job(job)).outcome == "done"
    assert await bench.values("a") == [(1, 2), (5, 9)]


async def test_a_range_of_all_channels_takes_its_packets_and_notes(bench):
    await bench.register(definition())
    await bench.send(PACKETS, received := bench.tick())
    await bench.write({"_notification": [((T0 + 1) * S, (T0 + 2) * S, {"text": "x"})]})
    assert (await bench.delete(begin=(T0 + 1) * S, end=(T0 + 3) * S)).packets == 2
    await bench.send(PACKETS, received, redelivered=True)
    assert (await logged(bench), await bench.values("A")) == ([0, 3], [(0, 1), (3, 4)])
    assert await bench.fetch("_notification") == []
    await bench.write({"_schema": [(0, S, {"channelName": "A", "units": "V"})]})
    await bench.delete(begin=0)
    assert [(name, each["units"]) for name, each in (await bench.channels()).items()] == [
        ("A", "V")
    ]


async def test_a_rename_takes_the_description_along_and_refuses_a_name_in_use(bench):
    said = {"channelName": "a", "units": "V", "merge": True}
    await bench.write({"_schema": [(0, S, said)], "a": steady([1, 1]), "b": steady([2])})
    with pytest.raises(RefusedError, match="already"):
        await bench.rename("a", "b")
    with pytest.raises(RefusedError, match="no channel"):
        await bench.rename("x", "y")
    received = bench.tick()
    await bench.rename("a", "c")
    await bench.write({"a": steady([1], 2 * S)}, received_us=received)
    listed = await bench.channels()
    assert (list(listed), listed["c"]["units"]) == (["b", "c"], "V")
    assert await bench.fetch("c") == [(0, 3 * S, 1)]


async def test_nothing_is_left_of_a_vehicle_and_its_number_can_be_used_again(bench):
    other = bench.replica()
    await bench.register(definition())
    await bench.send(PACKETS, received := bench.tick(), "realtime")
    await bench.retain(rows=0)
    [before] = await bench.intervals()
    assert await other.definitions.decoder(bench.vehicle)
    request = Start(vehicle=bench.vehicle)
    assert (await bench.edit(request)).packets == 4
    await bench.write({"A": steady([1], T0 * S)}, received_us=received, redelivered=True)

    key = {"veh": bench.vehicle}
    left = {name for name in layout.COLLECTIONS if await bench.database[name].find_one(key)}
    assert left == {"vehicles", "edits", "jobs"}
    assert not [n for n in ("manifests", "times", "columns") if await bench.documents(n)]
    assert await bench.reader.vehicles() == []
    assert await other.definitions.decoder(bench.vehicle) is None

    await bench.write({"x": steady([5], T0 * S)})
    await bench.edit(request)
    assert await bench.reader.vehicles() == [{"id": bench.vehicle, "name": None, "channels": 1}]
    assert (await bench.intervals())[0].basis.revision > before.basis.revision


async def test_a_dry_run_names_the_channels_and_changes_nothing(bench):
    await bench.register(definition())
    await bench.send(PACKETS)
    await bench.register(definition(gain=2, second="C"))
    preview = await bench.reprocess(dry_run=True)
    changes = [(each.name, each.removed, each.added) for each in preview.changed]
    assert changes == [("A", 4, 4), ("B", 4, 0), ("C", 0, 4)]
    assert await bench.values("A") == [(0, 1), (1, 2), (2, 3), (3, 4)]
    assert (await bench.reprocess()).changed == preview.changed
    assert "B" not in await bench.channels()


async def test_a_corrected_epoch_moves_samples_and_packets(bench):
    def counting_from(origin):
        return xtce.document(
            [xtce.integer("A"), xtce.integer("B")],
            xtce.housekeeping("A", "B"),
            time=xtce.absolute("TIME", origin),
        )

    await bench.register(counting_from("UNIX"))
    await bench.send(PACKETS)
    await bench.register(counting_from("1970-01-02"))
    assert (await bench.reprocess()).packets == 4
    assert await logged(bench) == [86_400 + n for n in range(4)]
    assert await bench.values("A") == [(86_400 + n, n + 1) for n in range(4)]
    assert (await bench.channels())["A"]["beg"] == (T0 + 86_400) * S


async def test_packets_without_a_clock_keep_their_times_of_reception(bench):
    def clockless(name):
        types = [xtce.integer(name), xtce.integer("B")]
        return xtce.document(types, xtce.housekeeping(name, "B"), time=xtce.integer("TIME", 32))

    await bench.register(clockless("A"), reception_time=True)
    for each in PACKETS:
        await bench.send([each, (*each[:3], 8)])
    before = await bench.fetch("A")
    await bench.register(clockless("Z"), reception_time=True)
    await bench.reprocess()
    assert [(beg, val) for beg, _, val in await bench.fetch("Z")] == [(b, v) for b, _, v in before]
    assert (len(before), await bench.fetch("A")) == (8, [])


async def test_a_corrected_dictionary_renames_channels_and_rewords_events(bench):
    when, never = making.time(T0), making.time(5, base=0)
    sent = [
        making.fprime(
            making.CHANNELS, making.value(making.VOLTS, struct.pack(">f", 3), at), count=n
        )
        for n, at in enumerate([when, never])
    ]
    sent.append(making.fprime(making.EVENT, making.value(making.SAID, making.text("hi"), when)))
    sent.append(making.fprime(making.FILE, bytes(9)))
    await bench.register(making.dictionary())
    await bench.send_bytes(b"".join(sent))
    [name] = await bench.channels()
    before, events = await bench.fetch(name), await bench.fetch("_notification")
    assert (len(before), len(events)) == (2, 1)

    source = events[0][2]["source"]
    await bench.register(
        making.dictionary().replace(name.encode(), b"new").replace(source.encode(), b"other")
    )
    assert (await bench.reprocess()).packets == 4
    assert list(await bench.channels()) == ["new"]
    assert [(beg, val) for beg, _, val in await bench.fetch("new")] == [
        (b, v) for b, _, v in before
    ]
    assert [each["source"] for _, _, each in await bench.fetch("_notification")] == ["other"]


async def test_a_merged_sample_loses_only_the_time_of_the_reprocessed_packets(bench):
    await bench.write({"_schema": [(0, S, {"channelName": "A", "merge": True})]})
    await bench.register(definition())
    await bench.send([(1, T0 + n, 5, 0) for n in range(9)])
    await bench.register(definition(gain=2))

    async def runs():
        return [(beg // S - T0, end // S - T0, val) for beg, end, val in await bench.fetch("A")]

    await bench.reprocess(begin=(T0 + 3) * S, end=(T0 + 6) * S)
    assert await runs() == [(0, 3, 5), (3, 6, 10), (6, 9, 5)]
    await bench.reprocess()
    assert await runs() == [(0, 9, 10)]


@pytest.mark.parametrize(
    ("changed", "options", "revived"),
    [
        pytest.param({"second": "C"}, {}, ["C"], id="renamed"),
        pytest.param({}, {"epoch": "1970-01-02"}, ["B"], id="retimed"),
        pytest.param({"gain": 2}, {}, [], id="calibrated"),
    ],
)
async def test_a_reprocess_warns_if_deleted_samples_return(bench, changed, options, revived):
    await bench.register(definition())
    await bench.send(PACKETS)
    await bench.delete("B", begin=T0 * S, end=(T0 + 2) * S)
    await bench.register(definition(**changed), **options)
    for dry_run in True, False:
        warnings = (await bench.reprocess(dry_run=dry_run)).warnings
        assert [each.partition(" gets samples that you had deleted")[0] for each in warnings] == [
            f"'{name}'" for name in revived
        ]
    assert len(await bench.values(changed.get("second", "B"))) == (4 if revived else 2)


async def test_a_replace_from_before_the_ledger_still_holds(bench):
    await bench.register(definition())
    await bench.send(PACKETS)
    await bench.write({"A": steady([50], T0 * S)}, Replace(begin=T0 * S, end=(T0 + 2) * S))
    await bench.database["edits"].delete_many(key := {"veh": bench.vehicle})
    await bench.database["packets"].update_many(key, {"$unset": {"after": 1}})
    await bench.register(definition(gain=2))
    await bench.reprocess()
    assert await bench.values("A") == [(0, 50), (2, 6), (3, 8)]
