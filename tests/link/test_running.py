"""`link run` and `telemetry import --framing`, as users start them."""

import asyncio
import json
import random
import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

from downrange_cli.stack import rabbitmq
from downrange_cli.stack.home import Home
from downrange_link.spool import _ROW_BYTES
from downrange_runtime.bus import Bus
from downrange_runtime.errors import UnavailableError
from downrange_runtime.topology import COMMANDS, DOWNLINK, LINKS, UPLINK, Message, Queue
from tests.catalog.conftest import refusal, until
from tests.catalog.making import packets
from tests.link import making
from tests.link.conftest import RunningLink, real, values_of
from tests.link.flight import Flight
from tests.link.test_link import XTCE, assert_all_is_stored, counted, read, send
from tests.stacks import Stack

pytestmark = pytest.mark.slow
STATION = Path(__file__).parents[2] / "deploy/rabbitmq/station.sh"


@contextmanager
def link_run(stack, vehicle, *options, **variables):
    words = "link", "run", "--vehicle", vehicle, "--listen=tcp://:0", "--name=dish"
    with stack.start(*words, *options, **variables) as process:
        try:
            yield process
        finally:
            process.kill()


def station_account(stack, name, *arguments):
    if "DOWNRANGE_AMQP_URL" in stack.variables:
        pytest.skip("this needs a native broker")
    home = Home(stack.home)
    ports = json.loads((stack.home / "identity.json").read_text())["ports"]
    variables = rabbitmq.variables(rabbitmq.server_for(home), stack.home / "rabbitmq", ports)
    command = ["bash", STATION, *arguments[:-1], name, arguments[-1]]
    subprocess.run(command, input=b"a-long-password\n", env=variables, check=True, timeout=180)
    return f"amqp://{name}:a-long-password@127.0.0.1:{urlsplit(stack.connection('AMQP_URL')).port}/"


async def test_a_stations_account_does_all_that_a_link_needs_and_no_more(
    stack, client, vehicle, tmp_path
):
    await client.register_xtce(vehicle, making.dictionary())
    keys, dish = rf"(realtime|dump)\.({vehicle}|0)", RunningLink(client, vehicle, "dish")
    listening = await asyncio.to_thread(station_account, stack, f"ear-{vehicle}", keys)
    talking = await asyncio.to_thread(
        station_account, stack, f"mouth-{vehicle}", "--commands", keys
    )
    far = Stack(tmp_path / "far", DOWNRANGE_AMQP_URL=listening)
    with link_run(far, vehicle, "--framing=tm", "--uplink") as process:
        async with Flight().connected(await dish.port()) as flight:
            flight.volts(making.NOW_S, 3)
            flight.file("boot.log", b"booted")
            assert await values_of(client, vehicle, "eps.Volts", 1) == [3]
            await until(lambda: read(client, f"/vehicles/{vehicle}/files/boot.log"))
            await dish.reports(problem="Its account on the broker may not receive commands.")
            assert (await refusal(client.commands.send(vehicle, "NO_OP"))).code == "no_uplink"
        process.terminate()
        await dish.reports(running=False)
        assert await asyncio.to_thread(process.wait, 60) == 0
    with link_run(far, vehicle, "--framing=tm", "--uplink", DOWNRANGE_AMQP_URL=talking):
        async with Flight().connected(await dish.port()):
            await dish.reports(connected=True, uplink=True)
            assert (await client.commands.send(vehicle, "NO_OP", wait=True))["state"] == "completed"

    async with Bus(talking) as bus:
        other = str(vehicle + 1)
        targets = (DOWNLINK, other), (f"{DOWNLINK}.own", other), (LINKS, other), ("", "a.queue")
        for exchange, key in *targets, (UPLINK, f"{vehicle}.0"), (COMMANDS, "ingest.send_command"):
            with pytest.raises(UnavailableError, match="ACCESS_REFUSED"):
                await bus.publish(exchange, Message(key, b"{}"))
        for exchange, key in (UPLINK, f"{other}.0"), (UPLINK, "#"), (DOWNLINK, str(vehicle)):
            with pytest.raises(UnavailableError, match="ACCESS_REFUSED"):
                async with bus.subscribe(Queue("", exchange, (key,)), 1):
                    pass


async def test_a_kill_loses_nothing_that_is_spooled(stack, client, vehicle, tmp_path):
    await client.register_xtce(vehicle, XTCE)
    far, nobody = Stack(tmp_path / "far"), "amqp://127.0.0.1:1/"
    variables = {"DOWNRANGE_AMQP_URL": nobody, "DOWNRANGE_MONITOR": "127.0.0.1:0"}
    with link_run(far, vehicle, "--framing=packets", **variables) as process:
        ports = {}
        while len(ports) < 2:
            if "address" in (line := json.loads(await asyncio.to_thread(process.stderr.readline))):
                ports[line["event"]] = int(line["address"].rpartition(":")[2])
        await send(ports["link_listening"], data := b"".join(counted(range(50))))

        async def is_spooled():
            async with httpx.AsyncClient(trust_env=False, timeout=30) as http:
                text = (
                    await http.get(f"http://127.0.0.1:{ports['monitor_listening']}/metrics")
                ).text
            [figure] = re.findall(
                rf'^downrange_link_spooled_bytes{{link="{vehicle}/dish"}} (.+)', text, re.M
            )
            # Each batch counts a little more than its packets, and the last may come by itself.
            return float(figure) in range(len(data) + _ROW_BYTES, 10 * len(data), _ROW_BYTES)

        await until(is_spooled)
        process.send_signal(signal.SIGKILL)
    with link_run(
        far, vehicle, "--framing=packets", DOWNRANGE_AMQP_URL=stack.connection("AMQP_URL")
    ):
        assert await values_of(client, vehicle, "N", 50) == [*range(50)]


async def test_a_link_that_cannot_start_says_why(stack, client, vehicle, link):
    def fails(*options, status=1):
        words = "link", "run", "--vehicle", vehicle, *options
        return asyncio.to_thread(lambda: stack.run(*words, status=status).stderr)

    taken = f"--listen=tcp://:{await (await link(framing='packets')).port()}"
    assert "Address already in use" in await fails(taken, "--framing=packets")
    assert "needs --frame-bytes" in await fails("--listen=tcp://:0", "--framing=tm")
    assert "either `listen` or `connect`" in await fails("--framing=tm", status=2)


async def test_a_recording_is_imported_whole_and_a_second_time_adds_nothing(
    stack, client, vehicle, recorded
):
    def run(*options, status=0):
        words = "telemetry", "import", recorded.downlink, "--vehicle", vehicle, *options
        return asyncio.to_thread(stack.run, *words, status=status)

    assert f"--framing {recorded.framing}" in (await run(status=1)).stderr
    assert (
        f"--framing {recorded.framing}"
        in (await run("--xtce", recorded.dictionary, status=1)).stderr
    )
    first = await run("--xtce", recorded.dictionary, "--framing", recorded.framing)
    assert [line.partition(":")[0] for line in first.stderr.splitlines()] == [
        "Time",
        "Span",
        "Channels",
    ]
    assert f"Stored /vehicles/{vehicle}/files/payload.bin" in first.stdout
    assert (await run("--framing", recorded.framing)).stdout.startswith("Stored 0 samples")
    await assert_all_is_stored(client, vehicle, recorded)


async def test_a_damaged_recording_says_what_it_lost(stack, client, vehicle, tmp_path):
    def run(data, *options, status=0):
        (path := tmp_path / "pass.bin").write_bytes(data)
        words = "telemetry", "import", path, "--vehicle", vehicle, "--framing=tm", *options
        return asyncio.to_thread(stack.run, *words, status=status)

    def volts(number, base=2):
        when = making.time(making.NOW_S * (base == 2) + number, base=base)
        return flight.frames(making.CHANNELS, making.value(making.VOLTS, bytes(4), when))

    await client.register_xtce(vehicle, making.dictionary())
    flight = Flight()
    frames = [volts(number) for number in range(5)]
    frames += [flight.frames(making.FILE, each) for each in packets(bytes(500), b"a", 200)]
    frames[2], frames[7] = frames[2][:99], random.Random(1).randbytes(256)
    said = (await run(b"".join(frames))).stderr
    assert "Skipped 355 bytes in 2 damaged stretches: bytes 512 to 611, 1,635 to 1,891." in said
    assert "a is partial. It lacks 200 bytes at 200." in said
    assert (
        "Nothing was stored or removed"
        in (await run(b"".join(frames), "--replace", status=1)).stderr
    )
    assert "--epoch" in (await run(volts(7, base=1), status=1)).stderr
    await run(volts(7, base=1), "--epoch=2023-11-14T22:13:20Z")
    times = [
        each.beg // 10**6 - making.NOW_S
        for each in await client.fetch_samples(vehicle, "eps.Volts")
    ]
    assert times == [0, 1, 3, 4, 7]


async def test_a_stray_byte_costs_no_packet(stack, client, vehicle):
    case = real("../cases/packets-stray-byte")
    words = "telemetry", "import", case / "packets.bin", "--xtce", case / "kite.xml"
    done = await asyncio.to_thread(stack.run, *words, "--vehicle", vehicle)
    assert "Skipped 1 byte in 1 damaged stretch: bytes 11 to 12." in done.stderr
    assert await values_of(client, vehicle, "N", 8) == [*range(1, 9)]
