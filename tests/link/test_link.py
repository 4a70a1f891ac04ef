"""A link between a real socket and the real broker."""

import asyncio
import hashlib
import math
import socket
import struct

import pytest

from downrange import RefusedError, UnavailableError
from downrange.link_messages import LinkSettings, LinkStatus
from downrange_formats.times import now_us
from downrange_ingest.links.statuses import changes
from downrange_link import sockets
from downrange_link.spool import Spool
from downrange_runtime.settings import load_settings
from downrange_telemetry.links import status_of
from tests.catalog.conftest import until
from tests.catalog.making import product
from tests.formats import xtce_writer as xtce
from tests.link import making
from tests.link.conftest import running_link, values_of
from tests.link.flight import Flight
from tests.link.making import NOW_S

XTCE = xtce.document((xtce.integer("N"),), xtce.housekeeping("N"))
CLOCKLESS = b"""<SpaceSystem name="Bench" xmlns="http://www.omg.org/spec/XTCE/20180204">
<TelemetryMetaData><ParameterTypeSet><IntegerParameterType name="U16" signed="false">
<IntegerDataEncoding sizeInBits="16"/></IntegerParameterType></ParameterTypeSet>
<ParameterSet><Parameter name="N" parameterTypeRef="U16"/></ParameterSet>
<ContainerSet><SequenceContainer name="All"><EntryList><ParameterRefEntry parameterRef="N">
<LocationInContainerInBits referenceLocation="containerStart"><FixedValue>48</FixedValue>
</LocationInContainerInBits></ParameterRefEntry></EntryList></SequenceContainer></ContainerSet>
</TelemetryMetaData></SpaceSystem>"""


def counted(numbers, apid=1):
    return [xtce.packet(bytes([n]), apid=apid, count=n, time=n) for n in numbers]


async def send(port, data, **where):
    _, writer = await asyncio.open_connection("127.0.0.1", port, **where)
    writer.write(data)
    writer.close()
    await writer.wait_closed()


async def next_event(events, vehicle):
    async with asyncio.timeout(60):
        return await anext(each async for each in events if each.data["vehicle"] == vehicle)


async def test_a_vehicle_connects_and_all_that_it_sends_lands(client, vehicle, link):
    registered = await client.register_xtce(vehicle, making.dictionary())
    assert (len(registered["channels"]), registered["events"], registered["commands"]) == (7, 5, 6)
    picture = product(struct.pack(">IH3H", 1, 3, 7, 8, 9), seconds=NOW_S)
    async with client.events("link.*") as events, client.subscribe(vehicle) as live:
        dish = await link()
        async with Flight().connected(await dish.port()) as flight:
            assert (await next_event(events, vehicle)).type == "link.connected"
            flight.volts(NOW_S, 1.5)
            assert (await anext(aiter(live))).channels["eps.Volts"][0].val == 1.5
            flight.frames(making.CHANNELS, b"lost on its way")
            flight.volts(NOW_S + 2, 2.5)
            flight.event(making.SAID, making.text("<b>Hello"))
            flight.file("/logs/../boot.log", b"booted")
            flight.file("./DpCat/a.fdp", picture)
            assert await values_of(client, vehicle, "counts", 3) == [7, 8, 9]
            status = await dish.reports(packets=9, spooled_bytes=0)
        assert (await next_event(events, vehicle)).type == "link.disconnected"
    assert (status["connected"], status["lost_frames"], status["bad_frames"]) == (True, 1, 0)
    assert await values_of(client, vehicle, "eps.Volts", 2) == [1.5, 2.5]
    assert await client.store.read(f"/vehicles/{vehicle}/files/logs/boot.log") == b"booted"
    assert await client.store.read(f"/vehicles/{vehicle}/products/a.fdp") == picture

    async def logged():
        found = {each["apid"]: each["packets"] for each in await client.packets.list(vehicle)}
        return found == {1: 2, 2: 1, 3: 6}

    await until(logged)
    [said] = await client.log(vehicle, severity="warning_lo", contains="HELLO")
    assert (said["source"], said["text"]) == ("sat.Said", "It said <b>Hello")
    [gap] = await until(lambda: client.log(vehicle, severity="warning"))
    assert gap["text"] == "Sequence gap on APID 1: 1 missing"
    [volts] = [each for each in await client.channels(vehicle) if each["name"] == "eps.Volts"]
    assert (volts["type"], volts["description"]) == ("float", "Of the bus")


@pytest.mark.slow
async def test_a_recording_of_real_flight_software(client, vehicle, link, recorded):
    await client.register_xtce(vehicle, recorded.dictionary.read_bytes())
    dish, data = await link(framing=recorded.framing), recorded.downlink.read_bytes()
    await send(await dish.port(), data)
    await dish.reports(bytes=len(data), spooled_bytes=0, skipped_bytes=0, lost_frames=0)
    await client.publish(vehicle, {})
    await assert_all_is_stored(client, vehicle, recorded)


async def assert_all_is_stored(client, vehicle, recorded):
    def comparable(value):
        is_odd = value in ("NaN", "nan", "Infinity", "inf", "-Infinity", "-inf")
        is_odd |= isinstance(value, float) and not math.isfinite(value)
        return str(float(value)) if is_odd else value

    sent = {}
    for name, time, value in recorded.values():
        sent.setdefault(name, set()).add((time, comparable(value)))
    for name, own in sent.items():
        found = await client.fetch_samples(vehicle, name)
        assert [(each.beg, comparable(each.val)) for each in found] == sorted(own)
    log = [{k: v for k, v in each.items() if k != "end"} for each in await client.log(vehicle)]
    assert log == sorted(recorded.events(), key=lambda each: each["beg"])
    assert [each["text"] for each in await client.log(vehicle, limit=3)] == [
        e["text"] for e in log[-3:]
    ]
    for file in recorded.expected["files"]:
        name = file["destination"].rpartition("/")[2]
        path = f"/vehicles/{vehicle}/{'products' if name.endswith('.fdp') else 'files'}/{name}"
        content = await until(lambda path=path: read(client, path))
        assert hashlib.sha256(content).hexdigest() == file["sha256"]
        if name.endswith(".fdp"):
            assert (await client.catalog.ingest(vehicle, name))["samples"]
    logged = {str(each["apid"]): each["packets"] for each in await client.packets.list(vehicle)}
    assert logged == recorded.expected["summary"]["packets_by_descriptor"]


async def read(client, path):
    try:
        return await client.store.read(path)
    except RefusedError:
        return None


async def test_it_connects_and_connects_again_and_joins_no_two_connections(client, vehicle, link):
    await client.register_xtce(vehicle, XTCE)
    packets = counted(range(6))
    streams = [b"".join(packets[:3])[:-1], b"\x63" + b"".join(packets[3:])]

    def serve(_, writer):
        writer.write(streams.pop(0) if streams else b"")
        writer.close()

    with socket.socket() as radio:
        radio.bind(("127.0.0.1", 0))
        dish = await link(framing="packets", connect=f"tcp://:{radio.getsockname()[1]}")
        await dish.reports(lambda each: "Connection refused" in (each["problem"] or ""))
        async with await asyncio.start_server(serve, sock=radio):
            assert await values_of(client, vehicle, "N", 5) == [0, 1, 3, 4, 5]
    assert (await dish.reports(packets=5))["skipped_bytes"] == 11


async def test_udp_and_its_allowed_peers(client, vehicle, link, monkeypatch):
    monkeypatch.setattr(sockets, "UDP_SILENCE_S", 0.5)
    monkeypatch.setattr(sockets, "_GREET_EVERY_S", 0.1)
    await client.register_xtce(vehicle, XTCE)
    dish = await link(framing="packets", listen="udp://127.0.0.1:0", allow=["127.0.0.2/31"])
    port = await dish.port()
    for host, packet in zip(
        ["127.0.0.1", "127.0.0.2", "127.0.0.3"], counted(range(3)), strict=True
    ):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((host, 0))
            sender.sendto(packet, ("127.0.0.1", port))
    assert await values_of(client, vehicle, "N", 2) == [1, 2]
    await dish.reports(refused_peers=1, packets=2, connections=1, connected=False)


async def test_a_link_that_connects_by_udp_makes_itself_known(client, vehicle, link):
    await client.register_xtce(vehicle, XTCE)
    with socket.socket(type=socket.SOCK_DGRAM) as radio:
        radio.bind(("127.0.0.1", 0))
        radio.setblocking(False)
        await link(framing="packets", connect=f"udp://127.0.0.1:{radio.getsockname()[1]}")
        _, sender = await asyncio.get_running_loop().sock_recvfrom(radio, 99)
        radio.sendto(b"".join(counted([4, 5])), sender)
        assert await values_of(client, vehicle, "N", 2) == [4, 5]


async def test_tcp_takes_only_its_allowed_peers(client, vehicle, link):
    await client.register_xtce(vehicle, XTCE)
    dish = await link(framing="packets", allow="127.0.0.2")
    reader, writer = await asyncio.open_connection("127.0.0.1", port := await dish.port())
    with pytest.raises((ConnectionError, asyncio.IncompleteReadError)):
        await reader.readexactly(1)
    writer.close()
    await send(port, *counted([7]), local_addr=("127.0.0.2", 0))
    assert await values_of(client, vehicle, "N", 1) == [7]
    await dish.reports(refused_peers=1, connections=1)


async def test_without_a_broker_it_spools_and_later_catches_up_in_order(
    stack, client, vehicle, tmp_path
):
    with pytest.raises(RefusedError, match="--reception-time"):
        await client.register_xtce(vehicle, CLOCKLESS)
    await client.register_xtce(vehicle, CLOCKLESS, reception_time=True)
    options = {"vehicle": vehicle, "framing": "packets", "listen": "tcp://127.0.0.1:0"}
    packets = [making.space_packet(1, n.to_bytes(2) + bytes(50_000), n) for n in range(100)]
    began = now_us()

    async def holds(condition):
        return condition(away.status())

    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        url = f"amqp://127.0.0.1:{nobody.getsockname()[1]}/"
        async with running_link(url, tmp_path, "dish", spool="1MiB", **options) as away:
            await until(lambda: holds(lambda each: not each.address.endswith(":0")))
            _, writer = await asyncio.open_connection(
                "127.0.0.1", away.status().address.split(":")[2]
            )
            writer.write(b"".join(packets))
            await until(lambda: holds(lambda each: each.problem == "Its spool is full."))
            with pytest.raises(UnavailableError, match="runs already"):
                Spool(tmp_path / f"{vehicle}-dish.sqlite", 2**20)
        writer.close()
    taken, ended = away.status().packets, now_us()
    assert 20 < taken < 35
    async with running_link(stack.connection("AMQP_URL"), tmp_path, "dish", **options):
        assert await values_of(client, vehicle, "N", taken) == [*range(taken)]
    assert all(began < each.beg < ended for each in await client.fetch_samples(vehicle, "N"))
    assert b"".join([each async for each in client.packets.export(vehicle)]) == b"".join(
        packets[:taken]
    )


async def test_a_full_spool_makes_tcp_wait_and_loses_nothing(client, vehicle, link):
    await client.register_xtce(vehicle, CLOCKLESS, reception_time=True)
    dish = await link(framing="packets", spool="1MiB")
    packets = (making.space_packet(1, n.to_bytes(2) + bytes(60_000), n) for n in range(150))
    await send(await dish.port(), b"".join(packets))
    assert await values_of(client, vehicle, "N", 150) == [*range(150)]


async def test_only_a_link_that_has_stopped_can_be_forgotten(stack, client, vehicle, tmp_path):
    options = {"vehicle": vehicle, "framing": "packets", "listen": "tcp://127.0.0.1:0"}

    async def listed(**wanted):
        return [each for each in await client.links.list(vehicle) if wanted.items() <= each.items()]

    async with running_link(stack.connection("AMQP_URL"), tmp_path, "dish", **options):
        await until(
            lambda: listed(
                problem=f"Vehicle {vehicle} has no definition. See `telemetry register`."
            )
        )
        with pytest.raises(RefusedError, match="is running"):
            await client.links.forget(vehicle, "dish")
    await until(lambda: listed(running=False, connected=False))
    await client.links.forget(vehicle, "dish")
    assert await listed() == []


async def test_a_station_reports_only_for_the_vehicle_of_its_key(client, vehicle, station):
    report = making.report(vehicle, "dish")
    answer = await station.ask(str(vehicle + 1), report, exchange="downrange.links")
    assert "another vehicle" in answer["error"]
    assert await client.links.list(vehicle) == []


STATUS = LinkStatus(**making.report(1, "a", running=True, connected=True)["status"])


@pytest.mark.parametrize(
    ("before", "after", "events"),
    [
        (None, (False, 0), ""),
        (None, (True, 1), "connected"),
        ((True, 1), (True, 1), ""),
        ((True, 1), (False, 1), "disconnected"),
        ((False, 1), (False, 2), "connected disconnected"),
        ((True, 1), (True, 2), "disconnected connected"),
        ((False, 1), (True, 1), "connected"),
    ],
)
def test_no_change_between_two_reports_goes_untold(before, after, events):
    def status(pair):
        return pair and STATUS.model_copy(update={"connected": pair[0], "connections": pair[1]})

    assert [*changes(status(before), status(after))] == [f"link.{e}" for e in events.split()]


def test_a_link_that_has_gone_silent_is_not_connected():
    document = {"status": STATUS.model_dump(), "heard": 10**6}
    assert status_of(document, 16 * 10**6 - 1) == STATUS
    silent = status_of(document, 16 * 10**6)
    assert (silent.connected, silent.running, silent.since) == (False, False, 10**6)


def test_it_listens_on_loopback_unless_told_otherwise():
    assert LinkSettings(vehicle=1, framing="tm", listen="udp://:50").listen == "udp://127.0.0.1:50"


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        ("a: {vehicle: 1, framing: tm}", "either `listen` or `connect`"),
        ("a: {vehicle: 1, framing: tm, listen: 'localhost:50'}", "is not tcp://HOST:PORT"),
        ("a: {vehicle: 1, framing: tm, listen: 'tcp://:50', allow: dish}", "no IP address"),
        (
            "a: {vehicle: 1, framing: tm, listen: 'tcp://:50', uplnk: true}",
            "nearest known one is 'uplink'",
        ),
        (
            "a: {vehicle: 1, framing: fprime, listen: 'tcp://:50', frame-bytes: 99}",
            "for --framing tm",
        ),
        ("../a: {vehicle: 1, framing: tm, listen: 'tcp://:50'}", "should match pattern"),
        ("a: &a {vehicle: 1, framing: tm, listen: 'tcp://:50'}, b: *a", "a and b both listen"),
    ],
)
def test_wrong_settings_name_their_cause(tmp_path, links, cause):
    (path := tmp_path / "settings.yaml").write_text(f"links: {{{links}}}")
    with pytest.raises(RefusedError, match=cause):
        load_settings(path)
