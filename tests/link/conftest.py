import asyncio
import json
import os
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import pytest

from downrange.link_messages import LinkSettings
from downrange_link.link import Link
from downrange_runtime.bus import Bus
from downrange_runtime.requests import Requester
from tests.catalog.conftest import until
from tests.link.flight import Flight

DATA = Path(os.environ.get("DOWNRANGE_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))


def real(name):
    if not (DATA / name).exists():
        pytest.skip(f"no {name}: set DOWNRANGE_TEST_DATA to the folder that has it")
    return DATA / name


class Recorded:
    """A recording of F Prime's Ref deployment, with what fprime-gds makes of it."""

    def __init__(self, version):
        self.folder = real(f"fprime-link/{version}-a")
        self.dictionary = self.folder.with_name(f"{version}-dictionary.json")
        self.downlink = self.folder / "downlink.bin"
        self.expected = json.loads((self.folder / "expected.json").read_text())
        self.uplink = json.loads((self.folder / "uplink.json").read_text())
        self.framing = "tm" if version == "v4" else "fprime"

    def values(self):
        """The name, time and value of each member of each channel, in the order sent."""

        def members(name, value):
            if isinstance(value, dict):
                return [m for key, each in value.items() for m in members(f"{name}.{key}", each)]
            if isinstance(value, list):
                return [m for at, each in enumerate(value) for m in members(f"{name}[{at}]", each)]
            return [(name, value)]

        found = self.expected["channels"]
        return [
            (n, each["time"], v) for each in found for n, v in members(each["name"], each["value"])
        ]

    def events(self):
        names = {"beg": "time", "severity": "severity", "source": "name", "text": "text"}
        return [
            {ours: e[theirs] for ours, theirs in names.items()} for e in self.expected["events"]
        ]


@pytest.fixture(params=["v4", "v3.5"])
def recorded(request):
    return Recorded(request.param)


class RunningLink:
    def __init__(self, client, vehicle, name):
        self._client, self.vehicle, self.name = client, vehicle, name

    async def reports(self, holds=lambda _: True, **wanted):
        """Its status, once ingest has one with these fields."""

        async def look():
            for each in await self._client.links.list(self.vehicle):
                if each["name"] == self.name and wanted.items() <= each.items() and holds(each):
                    return each
            return None

        return await until(look)

    async def port(self):
        found = await self.reports(lambda each: not each["address"].endswith(":0"), running=True)
        return int(found["address"].rpartition(":")[2])


@asynccontextmanager
async def running_link(url, folder, name, **settings):
    """In this process, which is far quicker to start than `link run`."""
    async with Bus(url) as bus:
        requester = Requester(bus)
        link = Link(name, LinkSettings(**settings), bus, requester, folder)
        running = asyncio.create_task(link.run(is_patient=False))
        try:
            yield link
        finally:
            running.cancel()
            with suppress(asyncio.CancelledError):
                await running
            await requester.close()


@pytest.fixture
async def link(stack, client, vehicle, tmp_path):
    """Starts a link of the vehicle: by default for TM frames, and listening on a free TCP port."""
    async with AsyncExitStack() as closing:

        async def start(name="dish", **options):
            where = {} if "connect" in options else {"listen": "tcp://127.0.0.1:0"}
            settings = {"vehicle": vehicle, "framing": "tm"} | where | options
            url = stack.connection("AMQP_URL")
            await closing.enter_async_context(running_link(url, tmp_path, name, **settings))
            return RunningLink(client, vehicle, name)

        yield start


@asynccontextmanager
async def flying(stack, client, vehicle, name="dish", flight=None):
    """A vehicle that takes commands, through a link of its own. Its dictionary is registered."""
    options = {"vehicle": vehicle, "framing": "tm", "listen": "tcp://127.0.0.1:0", "uplink": True}
    flight, url = flight or Flight(), stack.connection("AMQP_URL")
    flight.link = RunningLink(client, vehicle, name)
    async with (
        running_link(url, stack.home / "spool", name, **options),
        flight.connected(await flight.link.port()),
    ):
        await flight.link.reports(connected=True, uplink=True)
        yield flight


async def values_of(client, vehicle, channel, count):
    """Once it has so many."""

    async def look():
        found = await client.fetch_samples(vehicle, channel)
        return found if len(found) >= count else None

    return [each.val for each in await until(look)]
