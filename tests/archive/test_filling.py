"""Building, staleness and jobs, on the real MongoDB and a clock that is passed in."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymongo.errors import OperationFailure

from downrange import Replace
from downrange.archive_messages import ArchiveCorrupt, Rebuild
from downrange_backfiller import builder
from downrange_backfiller.jobs import Jobs
from downrange_telemetry import floors
from downrange_telemetry.archive import views
from downrange_telemetry.archive.derived import with_derived
from downrange_telemetry.rows import RowFinder
from tests.archive.rig import INTERVAL, Rig, S, steady
from tests.ingest.store import batch_of

NO_REALTIME = {"realtimeFiller": {"enabled": False}}
NOW = 1_000 * INTERVAL
MEAN = [{"name": "avg", "source": "x", "function": "mean", "window": "3s"}]


async def test_live_data_never_holds_up_an_old_dump_and_a_restart_forgets_nothing(rig):
    rig.restart(**NO_REALTIME)
    rig.now = NOW
    await rig.write({"x": steady([1])})
    done = {}
    for second in [*range(0, 70, 5), *range(70, 600, 9), 600, 605]:
        if second == 304:
            rig.restart(**NO_REALTIME)
        rig.now = NOW + second * S
        await rig.write({"x": steady([2], rig.now)}, stream="realtime")
        if jobs := await rig.at(rig.now):
            done[second] = jobs, await rig.stale()
    assert done == {60: ([("policy", 1)], {1_000: "not built"}), 600: ([("policy", 1)], {})}


async def test_info_says_which_entry_applies_and_when(rig):
    rig.restart(backFiller={"monitorStreams": ["dump"]}, **NO_REALTIME)
    rig.now = NOW
    await rig.write({"x": steady([1]) + steady([2], NOW) + steady([3], NOW + INTERVAL)})
    await rig.write({"x": steady([4], INTERVAL)}, stream="realtime")
    said = [
        (i["index"], i["policy"] and i["policy"]["dataAge"], i["due"])
        for i in (await rig.info())["intervals"]
    ]
    assert said == [
        (0, 2, NOW + 60 * S),
        (1, None, None),
        (1_000, -1, NOW + 10 * S),
        (1_001, None, None),
    ]
    await rig.at(NOW + 10**5 * S)
    assert list(await rig.stale()) == [1, 1_001]


async def test_coverage_ends_at_the_newest_sample_that_is_not_too_far_ahead(rig):
    await rig.write({"x": steady(range(100)) + steady([1], 5 * INTERVAL)})
    assert (await rig.info())["coverage_end"] is None
    await rig.rebuild()
    assert (await rig.info())["coverage_end"] == 60 * S
    rig.now = INTERVAL
    assert (await rig.info())["coverage_end"] == 99 * S


async def test_the_schedule_rebuilds_without_new_data_and_obeys_the_switch(rig):
    schedule = [{"startInterval": 2, "numIntervals": 1, "frequency": 600}]
    rig.restart(backFiller={"schedule": schedule, "monitorStreams": [], "compactFrequency": 2})
    await rig.write({"x": steady(range(5), 996 * INTERVAL, INTERVAL)})
    assert await rig.at(NOW + 1) == [("schedule", 2)]
    assert list(await rig.stale()) == [996, 997, 1_000]
    assert await rig.at(NOW + 599 * S) == []
    assert await rig.at(NOW + 601 * S) == [("schedule", 2)]
    assert (await rig.db["state"].find_one({"_id": "compaction"}))["runs"] == 1
    await rig.db["state"].insert_one({"_id": "automatic", "enabled": False})
    assert await rig.at(NOW + 9_999 * S) == []


async def test_derived_channels_are_right_at_the_first_second_also_after_late_data(rig):
    rig.restart(derived=MEAN, **NO_REALTIME)
    rig.now = NOW
    await rig.write({"x": steady([3], INTERVAL - S) + steady([6, 9], INTERVAL)})
    expected = steady([3, 4.5, 6], INTERVAL - S)
    assert repr(await rig.read("avg")) == repr(steady([3.0, 4.5, 6.0], INTERVAL - S))
    await rig.at(NOW + 60 * S)
    assert (await rig.stale(), await rig.read("avg")) == ({}, expected)

    await rig.write({"x": steady([0], INTERVAL - 2 * S)})
    assert await rig.stale() == {0: "new data", 1: "new warm-up data"}
    expected = steady([0, 1.5, 3, 6], INTERVAL - 2 * S)
    assert await rig.read("avg") == expected
    await rig.at(NOW + 120 * S)
    assert (await rig.stale(), await rig.read("avg")) == ({}, expected)
    assert sum(each["count"] for each in await rig.documents("columns")) == 8

    rig.restart(derived=[MEAN[0] | {"function": "max"}], **NO_REALTIME)
    assert set((await rig.stale()).values()) == {"derived channels changed"}
    assert await rig.at(rig.now) == [("policy", 1)] * 2
    assert await rig.read("avg") == steady([0, 3, 6, 9], INTERVAL - 2 * S)


async def test_the_realtime_filler_adds_short_segments_that_are_merged_at_the_end(rig):
    rig.restart(maxSegmentSize=4, realtimeFiller={"flushInterval": 30})

    async def live(second, values):
        rig.now = NOW + second * S
        await rig.write({"x": steady(values, rig.now)}, stream="realtime")
        return await rig.at(rig.now)

    async def counts():
        return [each["count"] for each in await rig.documents("times")]

    assert await live(0, range(3)) == []
    assert await counts() == []
    assert await live(3, range(3, 9)) == []
    assert (await counts(), await rig.stale()) == ([4, 4, 1], {})
    await live(9, [9])
    assert await rig.at(NOW + 38 * S) == []
    assert await rig.stale() == {1_000: "new data"}
    assert await rig.at(NOW + 39 * S) == []
    assert (await counts(), await rig.stale()) == ([4, 4, 1, 1], {})
    assert await rig.at(NOW + INTERVAL + 60 * S) == []
    rig.scanner.look_again(rig.vehicle, 1_000)
    assert await rig.at(rig.now) == [("merge", 1)]
    assert (await counts(), await rig.read("x")) == ([10], steady(range(10), NOW))


@pytest.mark.parametrize(
    ("beg_s", "stream", "jobs"),
    [(4.5, "realtime", []), (1.5, "realtime", [("realtime", 1)]), (6, "dump", [("realtime", 1)])],
    ids=["within-the-threshold", "too-late", "gap-in-the-revisions"],
)
async def test_what_the_realtime_filler_cannot_add_is_rebuilt(rig, beg_s, stream, jobs):
    rig.restart(maxSegmentSize=2, realtimeFiller={})
    await rig.write({"x": steady(range(6))}, stream="realtime")
    await rig.at(0)
    await rig.write({"x": steady([-1], int(beg_s * S))}, stream=stream)
    await rig.write({"x": steady([7, 8], 7 * S)}, stream="realtime")
    assert (await rig.at(0), await rig.stale()) == (jobs, {})
    assert await rig.read("x") == await rig.fetch("x")


def before_the_switch(monkeypatch, step):
    """Each build takes this step once it has written its segments."""

    async def windows(*arguments):
        async for each in with_derived(*arguments):
            yield each
        await step()

    monkeypatch.setattr(builder, "with_derived", windows)


async def test_data_that_arrives_during_a_rebuild_leaves_it_stale_and_readers_see_the_old(
    rig, monkeypatch
):
    await rig.write({"x": steady([1])})
    await rig.rebuild()

    async def interrupted():
        assert len(await rig.documents("columns")) == 2
        assert (await rig.stale(), await rig.read("x")) == ({}, steady([1]))
        await rig.write({"x": steady([2], S)})

    before_the_switch(monkeypatch, interrupted)
    await rig.rebuild()
    assert (await rig.stale(), await rig.read("x")) == ({0: "new data"}, steady([1, 2]))
    assert len(await rig.documents("columns")) == 1


async def test_a_reader_that_a_rebuild_overtakes_has_no_hole(stack, vehicle):
    async with Rig(stack, vehicle, weight=4) as rig:
        await rig.write({"x": steady(range(12))})
        await rig.rebuild()
        found = []
        async for chunk in rig.chunks(["x"]):
            found += chunk.samples.values()
            await rig.rebuild()
        assert (found, rig.corruptions) == (list(range(12)), [])


@pytest.mark.parametrize(
    ("collection", "damage"),
    [
        (
            "columns",
            lambda d: {"data": d["data"][:-9] + bytes([d["data"][-9] ^ 1]) + d["data"][-8:]},
        ),
        ("columns", lambda d: {"summary": [0.0, 0.0, 0.0]}),
        ("columns", lambda d: {"fmt": 99}),
        ("columns", lambda d: {"chn": "other"}),
        ("times", lambda d: {"data": b""}),
        ("times", lambda d: {"channels": []}),
    ],
    ids=["bit", "summary", "format", "lost-column", "times", "lost-times"],
)
async def test_a_corrupt_segment_is_reported_read_from_the_store_and_rebuilt(
    rig, collection, damage
):
    await rig.write({"x": steady([1.5, 2.25, 7])})
    await rig.rebuild()
    [document] = await rig.documents(collection)
    await rig.db[collection].update_one({"_id": document["_id"]}, {"$set": damage(document)})
    assert await rig.read("x") == steady([1.5, 2.25, 7])
    [(vehicle, index, cause)] = rig.corruptions
    await rig.jobs.report_corrupt(ArchiveCorrupt(vehicle=vehicle, index=index, cause=cause))
    assert await rig.stale() == {0: "corrupt"}
    assert await rig.work() == [("corrupt", 1)]
    assert (await rig.read("x"), len(rig.corruptions)) == (steady([1.5, 2.25, 7]), 1)


async def test_a_purge_loses_no_sample_and_waits_for_new_data(rig):
    rig.now = NOW
    await rig.write({"x": steady([1, 2], step=INTERVAL)})
    await rig.rebuild()
    assert (await rig.builder.purge(rig.vehicle))["intervals"] == 2
    assert await rig.documents("columns") == await rig.documents("times") == []
    assert await rig.read("x") == steady([1, 2], step=INTERVAL)
    await rig.write({"x": steady([3], S)})
    await rig.at(2 * NOW)
    assert await rig.stale() == {1: "purged"}


async def test_an_interval_that_a_replace_emptied_leaves_the_archive(rig):
    await rig.write({"x": steady([1]), "y": steady([1], INTERVAL)})
    await rig.rebuild()
    await rig.write({"x": []}, Replace(begin=0, end=S))
    await rig.rebuild()
    assert [each["index"] for each in (await rig.info())["intervals"]] == [1]
    assert [each["chn"] for each in await rig.documents("columns")] == ["y"]


async def test_jobs_take_turns_start_once_and_can_be_cancelled(rig):
    await rig.write({"x": steady(range(4), step=INTERVAL)})
    long = await rig.jobs.submit(Rebuild(vehicle=rig.vehicle, job="long"))
    assert await rig.jobs.submit(Rebuild(vehicle=rig.vehicle, job="long")) == long
    await rig.jobs.submit(Rebuild(vehicle=rig.vehicle, begin=3 * INTERVAL + 5, job="short"))
    await rig.jobs.step()
    await rig.jobs.step()
    cancelled = await rig.jobs.cancel("long")
    assert (cancelled.state, cancelled.rebuilt, cancelled.intervals) == ("cancelled", 1, 4)
    assert (await rig.jobs.cancel("short")).state == "done"
    assert (await rig.work(), list(await rig.stale())) == ([], [1, 2])


async def test_a_job_goes_on_until_another_waits_and_ends_what_it_began(rig):
    await rig.write({"x": steady(range(6), step=INTERVAL)})
    await rig.jobs.submit(Rebuild(vehicle=rig.vehicle, job="long"))

    async def emit(kind, data, event_id):
        rig.emitted.append((kind, data))
        if len(rig.emitted) == 2:
            await rig.jobs.submit(Rebuild(vehicle=rig.vehicle, begin=5 * INTERVAL, job="short"))

    rig.jobs = Jobs(rig.builder, emit)
    assert await rig.work() == [("request", 1), ("request", 6)]
    rebuilt = [(data.job, data.index) for kind, data in rig.emitted if kind == "archive.rebuilt"]
    assert rebuilt == [("long", i) for i in range(3)] + [("short", 5)] + [
        ("long", i) for i in range(3, 6)
    ]


async def test_stale_intervals_are_counted_unless_they_were_purged(rig):
    await rig.write({"x": steady(range(3), step=INTERVAL)})
    counts = [await rig.archive.count_stale()]
    await rig.builder.rebuild(rig.vehicle, 0, None)
    counts.append(await rig.archive.count_stale())
    await rig.builder.purge(rig.vehicle)
    assert [*counts, await rig.archive.count_stale()] == [3, 2, 0]


async def test_a_window_that_outlives_its_snapshot_is_read_in_shorter_ones(rig, monkeypatch):
    samples, batches = steady(range(400)), RowFinder.batches
    await rig.write({"x": samples})

    async def slow(self, level, wanted, begins):
        if len(wanted.get("x", ())) > 3:
            raise OperationFailure("too old", 239)
        async for each in batches(self, level, wanted, begins):
            yield each

    monkeypatch.setattr(RowFinder, "batches", slow)
    assert await rig.read("x") == samples


async def test_a_dead_replicas_job_is_taken_over_and_its_leftovers_removed(
    stack, vehicle, monkeypatch
):
    async with Rig(stack, vehicle, lease_s=3_600) as rig:
        await rig.write({"x": steady([1, 2], step=INTERVAL)})
        await rig.jobs.submit(Rebuild(vehicle=vehicle))
        written = asyncio.Barrier(3)

        async def hang():
            await written.wait()
            await asyncio.Event().wait()

        with monkeypatch.context() as patch:
            before_the_switch(patch, hang)
            dead = asyncio.create_task(Jobs(rig.builder, None, 3_600).step())
            await written.wait()
        assert await rig.work() == []
        await rig.db["jobs"].update_many({}, {"$currentDate": {"until": True}})
        await asyncio.sleep(0.01)
        assert await rig.work() == [("request", 2)]
        assert (await rig.stale(), len(await rig.documents("columns"))) == ({}, 2)
        dead.cancel()
        await asyncio.wait([dead])
        assert await rig.read("x") == steady([1, 2], step=INTERVAL)
        assert rig.corruptions == []


async def test_what_is_built_of_a_live_interval_is_read_from_the_archive(rig):
    await rig.write({"x": steady(range(100))})
    await rig.write({"x": steady(range(100, 200), start=100 * S)})
    await rig.rebuild()
    await rig.write({"x": steady(range(200, 210), start=200 * S)})
    [interval] = await rig.intervals()
    assert (interval.stale, interval.built_until) == ("new data", 200 * S)

    await rig.write({"x": [(150 * S + 1, 151 * S, -1)]})
    expected = sorted([*steady(range(210)), (150 * S + 1, 151 * S, -1)])
    # With these rows gone, only the archive can give the earlier samples.
    await rig.database["real_500000"].delete_many({"veh": rig.vehicle, "buk": {"$lt": 3}})
    assert await rig.read("x") == expected
    buckets = views.Downsample(0, 210 * S, 1)
    async for chunk in rig.chunks(["x"], 0, 210 * S, summarize=buckets.fits):
        buckets.add(chunk)
    assert [tuple(each.values())[-1] for each in buckets.result()] == [len(expected)]


@given(st.lists(st.integers(0, 10).map(lambda n: n * floors.STEP_US // 3), max_size=12))
def test_a_floor_is_never_above_a_later_change(firsts):
    found = []
    for revision, first in enumerate(firsts, 1):
        found = floors.with_change(found, revision, first)
    for built in range(len(firsts)):
        assert floors.unchanged_before(found, built) <= min(firsts[built:])


async def test_one_vehicles_many_jobs_hold_up_neither_another_nor_a_request(rig, new_vehicle):
    broken, healthy = rig.vehicle, new_vehicle()
    await rig.write({"x": steady(range(40), step=INTERVAL)})
    await rig.writer.write(healthy, "dump", [batch_of({"x": steady([1])})])
    for index in range(40):
        await rig.jobs.submit_interval(broken, index, "policy")
    await rig.jobs.submit_interval(healthy, 0, "policy")
    await rig.jobs.submit(Rebuild(vehicle=broken, begin=39 * INTERVAL, job="asked"))
    for _ in range(25):
        await rig.jobs.step()
    ended = [(job.vehicle, job.reason) for kind, job in rig.emitted if kind.endswith("finished")]
    assert {(healthy, "policy"), (broken, "request")} <= set(ended)


async def test_a_filler_that_hears_late_does_not_rewrite_what_it_has_written(stack, vehicle):
    async with Rig(stack, vehicle, maxSegmentSize=5, realtimeFiller={}) as rig:
        runs, rig.filler.runs.hear = rig.filler.runs, lambda *_: None
        for t in range(17):
            await rig.write({"x": steady([t], t * S)}, stream="realtime")
            if t >= 2:
                type(runs).hear(runs, rig.events[-3], rig.now)
            await rig.filler.flush(rig.now)
        parts = (await rig.archive.interval(vehicle, 0)).manifest.parts
        spans = [(each.first // S, each.last // S) for each in parts]
        assert spans == [(0, 3), (4, 8), (9, 13), (14, 16)]
        assert await rig.read("x") == steady(range(17))
