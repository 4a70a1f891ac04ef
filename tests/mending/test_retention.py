"""What is due when, the archive as the only copy, and what is left once samples have expired."""

import pytest

from downrange import RefusedError, Replace
from downrange_ingest.mending.usage import usage_of
from downrange_ingest.settings import RetentionSettings
from downrange_telemetry.cold import DamagedError
from tests.archive.rig import INTERVAL, S, steady
from tests.mending.rig import T0, definition
from tests.mending.test_edits import PACKETS, logged

DAY, BEGIN = 86_400 * S, T0 * S
VALUES = [float(n % 17) for n in range(300)]


def test_a_vehicle_has_the_general_settings_unless_it_has_its_own():
    settings = RetentionSettings(
        rows="1d", packets="2d", vehicles={7: {"rows": None, "samples": "3d"}}
    )
    assert settings.of(1).model_dump() == {"packets": 2 * DAY, "rows": DAY, "samples": None}
    assert settings.of(7).model_dump() == {"packets": 2 * DAY, "rows": None, "samples": 3 * DAY}


async def test_an_old_mission_ages_from_its_import(bench):
    await bench.register(definition())
    await bench.send(PACKETS)
    ages, rows = {"packets": "1d", "rows": "1d"}, await bench.short_rows()
    assert not await bench.retention(**ages).is_due(bench.vehicle)
    await bench.retain(**ages)
    assert (await bench.short_rows(), await logged(bench)) == (rows, [0, 1, 2, 3])

    bench.now += DAY
    usage = await usage_of(bench.retention(**ages), bench.vehicle)
    assert usage.rows.freed == usage.rows.bytes > 0 < usage.packets.freed == usage.packets.bytes
    assert (await bench.retain(**ages)).packets == 4
    assert (await bench.short_rows(), await logged(bench)) == (0, [])
    assert await bench.values("A") == [(0, 1), (1, 2), (2, 3), (3, 4)]
    assert not await bench.retention(**ages).is_due(bench.vehicle)


async def test_rows_stay_while_the_archive_differs_from_them(bench):
    await bench.write({"a": steady(VALUES[:9], BEGIN)})
    await bench.rebuild()
    key = {"veh": bench.vehicle, "chn": "a"}
    await bench.database["real_500000"].update_one(key, {"$set": {"val.0": -1.0}})
    retention = bench.retention(rows=0)

    async def builds_nothing(*_):
        pass

    object.__setattr__(retention, "rebuild", builds_nothing)
    await retention.run(job := await bench.start_retention())
    assert "differs" in (await bench.job(job)).warnings[0]
    assert await bench.database["real_500000"].find_one(key)
    assert (await bench.retain(rows=0)).retired == 9
    assert (await bench.values("a"))[0] == (0, -1)


async def test_a_changed_derived_channel_is_made_from_the_only_copy(bench):
    await bench.write({"a": steady(VALUES, BEGIN)})
    await bench.retain(rows=0)
    assert await bench.builder.purge(bench.vehicle) == {"intervals": 0, "bytes": 0, "kept": 2}
    twice = {"name": "twice", "source": "a", "function": "polynomial", "coefficients": [0, 2]}
    bench.restart(derived=[twice])
    await bench.rebuild()
    # The old copy goes even though the setting is no longer there.
    await bench.retain()
    assert [val for _, _, val in await bench.read("twice")] == [2 * each for each in VALUES]
    assert await bench.fetch("a") == steady(VALUES, BEGIN)
    assert len(await bench.documents("columns", chn="a")) == 2


@pytest.mark.parametrize("damage", [{"$set": {"data": b"x"}}, {"$set": {"chn": "other"}}])
async def test_a_damaged_only_copy_is_an_error_and_can_be_deleted(bench, damage):
    await bench.write({name: steady(VALUES[:90], BEGIN) for name in "ab"})
    await bench.retain(rows=0)
    await bench.db["columns"].update_one({"veh": bench.vehicle, "chn": "a"}, damage)
    for read in bench.fetch("a"), bench.read("a"), bench.rebuild():
        with pytest.raises(DamagedError, match="Restore a backup"):
            await read
    assert await bench.fetch("b") == steady(VALUES[:90], BEGIN)
    assert (await bench.delete("a")).removed == 90
    assert (await bench.rows("a"), list(await bench.channels())) == ({}, ["b"])
    await bench.rebuild()
    assert await bench.read("b") == steady(VALUES[:90], BEGIN)


@pytest.mark.parametrize("ages", [{}, {"rows": 0}])
async def test_expired_samples_leave_their_means_and_refuse_writes(bench, ages):
    long, note = [(BEGIN + 400 * S, BEGIN + 460 * S, 5.0)], [(BEGIN, BEGIN + S, {"text": "x"})]
    await bench.write(
        {"a": steady(VALUES, BEGIN) + long, "b": steady(VALUES, BEGIN), "_notification": note}
    )
    await bench.retain(**ages)
    durations = 60 * S, 600 * S, DAY
    means = [await bench.fetch("a", min_duration=each) for each in durations]
    assert (await bench.retain(samples=0)).removed == 600
    assert [await bench.fetch("a", min_duration=each) for each in durations] == means
    assert (await bench.fetch("a"), await bench.read("a")) == (long, long)
    assert await bench.fetch("_notification") == note
    assert (await bench.short_rows(), await bench.documents("columns", chn="b")) == (0, [])
    assert (await bench.channels())["b"]["beg"] == BEGIN
    assert await bench.reader.warnings(bench.vehicle, BEGIN, BEGIN + 1)
    assert not await bench.reader.warnings(bench.vehicle, BEGIN + DAY, None)

    around = Replace(begin=BEGIN - DAY, end=BEGIN + DAY)
    for write in (
        bench.write({"c": steady([1], BEGIN)}),
        bench.write({"a": steady([1], BEGIN - DAY)}, around),
    ):
        with pytest.raises(RefusedError, match="only means"):
            await write
    with pytest.raises(RefusedError, match="full minute"):
        await bench.delete("a", begin=BEGIN + S)

    await bench.rename("a", "z")
    assert [await bench.fetch("z", min_duration=each) for each in durations] == [
        [pytest.approx(each) for each in own] for own in means
    ]
    await bench.delete("z", end=BEGIN + 120 * S)
    assert await bench.fetch("z", min_duration=60 * S) == means[0][2:]
    await bench.delete("b")
    assert (list(await bench.channels()), await bench.rows("a"), await bench.rows("b")) == (
        ["z"],
        {},
        {},
    )

    await bench.delete(begin=BEGIN - 2 * INTERVAL, end=BEGIN + 2 * INTERVAL)
    assert await bench.write({"z": steady([1.0], BEGIN)}) == (1, 0)
    assert await bench.fetch("z", min_duration=DAY) == [
        (BEGIN // DAY * DAY, (BEGIN // DAY + 1) * DAY, 1, 1, 1)
    ]
