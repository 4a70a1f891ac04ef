"""Real passes: on the calendar's clock, with a vehicle that is somewhere else."""

import asyncio
import os
import signal
import struct

import pytest

from downrange import Client, RefusedError, Sample
from downrange.downlink import publish_file_packets
from downrange_formats.times import format_time, now_us
from tests.catalog.conftest import data_bytes, refusal, until
from tests.catalog.making import noise, packets, product
from tests.link import making
from tests.link.flight import Flight
from tests.loop.conftest import S, configure, plan, playback, sized
from tests.loop.craft import BUILD, HALT, TRANSMIT, Recorder, dictionary, listing_of, soon

slow = pytest.mark.slow


@pytest.fixture
async def live(client, vehicle):
    """Plays a plan live, and follows its passes."""

    too_late = []

    class Live:
        async def play_soon(self, *activities, lead_s=4, **settings):
            """A play that began before its plan, however slow the machine. Also the plan's file."""
            file, _ = soon(*activities, seconds=lead_s, **settings)
            if (started := await self.play(file))["state"] == "waiting":
                return started, file
            too_late.append((await client.plans.stop(vehicle))["id"])
            return await self.play_soon(*activities, lead_s=2 * lead_s, **settings)

        async def play(self, file):
            await client.plans.submit(vehicle, "week", file)
            return await client.plans.play(vehicle, "week", live=True)

        async def passes(self):
            found = (await client.catalog.passes(vehicle))["passes"]
            return [each for each in found if each["play"] not in too_late]

        async def reaches(self, place, holds):
            async def look():
                found = (await self.passes())[place : place + 1]
                return found and holds(found[0]) and found[0]

            return await until(look)

        async def state(self, place, *states):
            return await self.reaches(place, lambda each: each["state"] in states)

        async def forecast(self):
            found = await client.plans.forecast(vehicle, "week")
            return {each["file"]: each for each in found["products"]}

    yield Live()
    if await client.plans.list(vehicle):
        await asyncio.gather(client.plans.stop(vehicle), return_exceptions=True)


def volts(seconds):
    return making.value(making.VOLTS, struct.pack(">f", 1), making.time(making.NOW_S + seconds))


async def test_a_live_play_waits_for_its_plan_and_refuses_one_that_is_over(client, vehicle, live):
    over, _ = soon(playback(0, duration="1m"), seconds=-7_200)
    assert "ended at" in str(await refusal(live.play(over)))
    started = await live.play(soon(playback(0, duration="1m"), seconds=86_400)[0])
    assert (started["state"], started["t"], started["live"]) == ("waiting", 0, True)
    assert "plan replan" in str(await refusal(client.plans.play(vehicle, "week")))
    assert (await client.plans.stop(vehicle))["state"] == "stopped"
    assert await live.passes() == []
    assert (await refusal(client.plans.replan(vehicle))).code == "conflict"


async def test_any_sender_counts_toward_the_open_pass_and_ticks_the_list_off(
    client, craft, live, tmp_path
):
    configure(craft, bins={0: 0, 10: 1})
    files = {"early": sized(700), "a": sized(1_000, priority=1), "b": sized(2_000, priority=10)}
    await client.catalog.load(craft.id, "File;Size (B);Priority\nb;2000;10\na;1000;1\nc;500;11\n")
    assert await craft.order() == ["a", "b", "c"]
    assert (await client.catalog.trace("c", craft.id))["stage"] == "pending"
    await client.publish_file_packets(craft.id, packets(files["early"], b"early", 200))
    past, joined = playback(0, duration="1m"), playback("5m", duration="50m", station="Troll")
    await live.play(soon(past, joined, seconds=-600)[0])
    opened = await live.state(0, "open")
    assert (opened["activity"], opened["station"], opened["predicted"]) == (2, "Troll", 3_500)

    (tmp_path / "a").write_bytes(files["a"])
    await client.send_file(craft.id, tmp_path / "a")
    await client.publish_file_packets(craft.id, packets(files["b"], b"b", 500)[:3])
    await client.publish_file_packets(craft.id, packets(b"notes", b"log/notes.txt", 500))
    found = await client.catalog.passes(craft.id)
    [report] = found["passes"]
    assert [each["actual"] for each in report["bins"]] == [1_005, 1_000]
    assert (report["products"], report["files"]) == (1, 1)
    assert [(e["file"], e["bytes"], e["stored"]) for e in found["unplanned"]] == [
        ("early", 700, True)
    ]
    assert await craft.states() == {"a": "sent", "b": "partial", "c": "pending"}
    assert {name: e["remaining"] for name, e in (await live.forecast()).items()} == {
        "b": 1_000,
        "c": 500,
    }

    await client.plans.stop(craft.id)
    stopped = await live.state(0, "stopped")
    assert (stopped["predicted"], stopped["actual"]) == (3_500, 2_005)


async def test_a_rehearsal_counts_other_senders_and_sends_no_command(client, craft, play):
    configure(craft, on_pass_open=["cat.BUILD"])
    craft.write("own", sized(100))
    await craft.build()
    await play(plan(playback(0, duration="1h")), speed=1, wait=False)
    await craft.event("product_sent")
    await client.publish_file_packets(craft.id, packets(sized(900, seconds=1), b"theirs", 200))
    await client.plans.stop(craft.id)
    closed = await craft.event("pass_closed")
    assert (closed["actual"], closed["products"], closed["commands"]) == (1_000, 2, [])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("file\na", "columns file and size"),
        ("file,size\na,5\nb/a,6", "'a' twice"),
        ("file,size\na,48.213", "line 2.*whole number of bytes"),
        ("file,size\na,5\nTotal,5", "line 3.*total"),
        ("file,size,state\na,5,lost", "line 2"),
    ],
)
async def test_a_wrong_table_leaves_the_list_as_it_was(client, vehicle, table, cause):
    await client.catalog.load(vehicle, "Name,Size (kB),Priority\nkept,1.5,10.0")
    with pytest.raises(RefusedError, match=cause):
        await client.catalog.load(vehicle, table)
    assert (await client.catalog.status(vehicle))["pending_bytes"] == 1_500


async def test_a_station_that_was_cut_off_says_when_it_received(client, craft, live):
    await live.play(soon(playback(0, duration="50m"), seconds=-1)[0])
    await live.state(0, "open")
    during = now_us()
    await client.plans.stop(craft.id)
    await live.state(0, "stopped")
    kept = packets(sized(700), b"kept", 200)
    await publish_file_packets(client.bus, craft.id, kept + kept[1:2], {"received": during})
    await craft.event("product_received")
    assert (await live.reaches(0, lambda each: each["products"]))["actual"] == 700


@slow
async def test_samples_without_packets_are_a_signal(client, vehicle, live):
    await live.play(soon(playback(0, duration="50m"), seconds=-1)[0])
    before = now_us()
    await client.publish(vehicle, {"x": [Sample(5, 1)]})
    heard = (await live.reaches(0, lambda each: each["telemetry"]))["telemetry"]
    assert (heard["packets"], heard["gap_count"]) == (0, 0)
    assert before <= heard["first"] <= heard["last"] <= now_us()


async def test_the_newest_listing_is_the_list(client, craft):
    async def downlink(name, products, time):
        await client.publish_file_packets(craft.id, packets(listing_of(products, time), name, 500))

    await downlink(b"part1", {"a": sized(100, seconds=1)}, 9 * S)
    await craft.event("listed")
    await downlink(b"part2", {"b": sized(200, seconds=9)}, 9 * S + 1)
    await craft.event("listed")
    await downlink(b"older", {"gone": sized(100)}, 5 * S)
    await craft.event("listed")
    assert await craft.order() == ["a", "b"]
    await downlink(b"newer", {"c": sized(300)}, 20 * S)
    assert (await craft.event("listed"))["pending_bytes"] == 300
    await client.catalog.clear(craft.id)
    assert not (await client.catalog.status(craft.id))["built"]


@slow
async def test_a_sent_file_resumes_on_any_machine(stack, client, craft, tap, tmp_path):
    (path := tmp_path / "big.bin").write_bytes(content := noise(64 * 65_532 + 1_000))

    def cut_off(*_):
        raise ConnectionError

    with pytest.raises(ConnectionError):
        await client.send_file(craft.id, path, cut_off)
    async with Client(
        http_url=stack.connection("HTTP_URL"), token=stack.connection("TOKEN")
    ) as remote:
        assert (await remote.send_file(craft.id, path))["bytes"] == 1_000
    again = await client.send_file(craft.id, path)
    assert (again["bytes"], data_bytes(await tap())) == (0, len(content))
    assert await client.store.read(again["path"]) == content
    (path := tmp_path / "bad.fdp").write_bytes(product(b"x")[:-1] + b"?")
    assert "CRC" in str(await refusal(client.send_file(craft.id, path)))


async def test_a_trace_knows_that_a_product_has_left_the_store(client, craft):
    craft.write("a")
    await craft.build()
    await craft.send()

    async def is_noted():
        return (await client.catalog.trace("a", craft.id))["ingested"]

    await until(is_noted)
    await client.store.rm(f"{craft.store}/a")
    traced = await client.catalog.trace("a", craft.id)
    assert (traced["stored"], traced["removed"]) == (None, True)


@slow
async def test_the_whole_loop_with_a_vehicle_that_obeys(stack, client, craft, link, live):
    configure(
        craft, on_pass_open=["cat.BUILD", "TRANSMIT"], on_pass_close=["HALT"], command_window="60s"
    )
    await client.register_xtce(craft.id, dictionary())
    products = {f"p{n}": sized(1_000, seconds=n) for n in range(4)}
    dish = await link(uplink=True)
    async with Recorder(products, 2).connected(await dish.port()) as flight:
        await dish.reports(connected=True, uplink=True)
        flight.file("listing.fdp", listing_of(products, S))
        await craft.event("listed")
        first = playback(0, duration="50m", rate=16_000 / 3_000, name="first")
        later = playback("55m", duration="4m", name="later")
        await live.play_soon(first, later)
        down = await live.reaches(0, lambda each: each["products"] == 2)
        assert (down["predicted"], down["actual"]) == (2_000, 2_000)

        # The second of three packets is lost with its frame, and a dump brings it later.
        sent = [flight.frames(making.CHANNELS, volts(n)) for n in range(3)]
        flight._writer.write(sent[0] + sent[2])
        heard = await live.reaches(
            0, lambda e: e["telemetry"] and e["telemetry"]["gaps"] and e["telemetry"]["lost_frames"]
        )
        [gap] = heard["telemetry"]["gaps"]
        assert (gap["missing"], gap["filled"], heard["telemetry"]["lost_frames"]) == (1, False, 1)
        assert down["beg"] <= heard["telemetry"]["first"] <= heard["telemetry"]["last"] <= now_us()
        assert {n: e["pass"] for n, e in (await live.forecast()).items()} == {"p2": 1, "p3": 2}

        # A replan goes on with the pass, and so commands nothing.
        await client.plans.replan(craft.id)
        await live.state(1, "open")
        await client.plans.stop(craft.id)
        done = await live.reaches(1, lambda e: "completed" in [c["state"] for c in e["commands"]])
    assert [opcode for opcode, _ in flight.commands] == [BUILD, TRANSMIT, HALT]
    assert [each["state"] for each in done["commands"]] == ["not_sent", "not_sent", "completed"]
    await client.publish_packets(
        craft.id, making.fprime(making.CHANNELS, volts(1), count=1), stream="dump"
    )
    await live.reaches(0, lambda each: each["telemetry"]["gaps"][0]["filled"])
    assert (await client.catalog.trace("p0", craft.id))["stored"]


@slow
async def test_a_missed_pass_raises_an_alarm_and_a_replan_says_what_slips(
    stack, client, craft, live, tmp_path
):
    configure(craft, on_pass_open=["cat.BUILD"], command_window="1s", bins={0: 0, 10: 1})
    await client.catalog.load(
        craft.id, [{"file": f"p{n}", "size": 1_000, "priority": 10, "time": n} for n in range(3)]
    )
    first, second = playback(0, duration="1s", rate=16_000), playback("30m", duration="10m")
    urgent = {"at": "20m", "type": "generate", "bin": 0, "volume": 8_000, "duration": "1s"}
    settings = {"max_volume": 24_000, "free_sent": True}
    started, file = await live.play_soon(first, second, urgent, **settings)
    start = started["start"]
    os.kill(stack.pids()["planner"], signal.SIGKILL)
    await asyncio.to_thread(stack.wait_until_well)
    missed = await craft.event("pass_missed")
    assert (missed["state"], missed["predicted"], missed["beg"]) == ("missed", 2_000, start)
    assert (
        await live.reaches(0, lambda e: e["commands"] and e["commands"][0]["state"] == "not_sent")
    )["state"] == "missed"

    async def alarms():
        return (await client.alarms.list(craft.id)).alarms

    [alarm] = await until(alarms)
    assert (alarm.kind, alarm.channel, alarm.beg) == ("pass", "week, pass 1", start)

    await client.plans.submit(craft.id, "week", file)
    new = await client.plans.replan(craft.id)
    assert (new["revision"], new["state"], new["live"]) == (
        started["revision"] + 1,
        "playing",
        True,
    )
    assert (await client.plans.status(craft.id, started["id"]))["state"] == "replanned"
    found = await live.forecast()
    assert (found["p0"]["arrives"], found["p0"]["overwritten"]) == (None, start + 1_200 * S)
    assert (found["p1"]["pass"], found["p1"]["slipped_from"]["pass"]) == (2, 1)
    assert (found["p2"]["pass"], found["p2"]["slipped_from"]) == (2, None)

    # The station had recorded it after all.
    await client.register_xtce(craft.id, dictionary())
    flight = Flight()
    frames = flight.frames(making.FILE, *packets(sized(1_000, priority=10), b"p0", 200))
    (tmp_path / "pass.bin").write_bytes(frames + flight.frames(making.CHANNELS, volts(0)))
    words = "telemetry", "import", str(tmp_path / "pass.bin"), "--vehicle", str(craft.id)
    await asyncio.to_thread(stack.run, *words, "--framing", "tm", "--pass", format_time(start))
    [report] = await live.passes()
    assert (report["state"], report["actual"]) == ("closed", 1_000)
    assert "unplanned" not in await client.catalog.passes(craft.id)
    assert report["telemetry"]["packets"] == 8
