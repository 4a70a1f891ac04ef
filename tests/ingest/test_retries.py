"""A batch whose write fails is tried again, and then reports what the first try would have."""

import base64
import gzip

import pytest

from downrange.messages import CCSDS, RegisterXtce
from downrange_ingest.handler import TelemetryHandler
from downrange_runtime.errors import UnavailableError
from downrange_runtime.topology import Message
from tests.formats import xtce_writer as xtce

XTCE = base64.b64encode(gzip.compress(xtce.document([xtce.integer("N")], xtce.housekeeping("N"))))


class Ingest:
    """The handler on the real store, with a writer that can be made to fail."""

    def __init__(self, store):
        self.store, self.definitions, self._fails = store, store.writer.definitions, None
        self.handler = TelemetryHandler(self, self.definitions, None, ["realtime", "dump"])

    def known(self, vehicle):
        """Nothing, so that all goes through `write`."""

    async def write(self, vehicle, stream, batches):
        if self._fails and self._fails(stream, batches[0].samples.names):
            raise UnavailableError("MongoDB is away.")
        return await self.store.writer.write(vehicle, stream, batches)

    def packet(self, count, stream="realtime", apid=1):
        body = xtce.packet(b"\1", apid=apid, count=count, time=count)
        return Message(f"{stream}.{self.store.vehicle}", body, CCSDS)

    async def fail(self, messages, fails):
        self._fails = fails
        with pytest.raises(UnavailableError):
            await self.handler(messages)
        self._fails = None

    async def missing(self, messages):
        return [each["packets"]["missing_packets"] for each in await self.handler(messages)]

    async def notes(self):
        return [note["text"] for _, _, note in await self.store.fetch("_notification")]


@pytest.fixture
async def ingest(store):
    made = Ingest(store)
    await made.definitions.register(RegisterXtce(vehicle=store.vehicle, xtce=XTCE))
    assert await made.missing([made.packet(0)]) == [0]
    return made


@pytest.mark.parametrize("channel", ["N", "_notification"])
async def test_the_retry_reports_the_gap(ingest, channel):
    await ingest.fail([ingest.packet(10)], lambda _, names: channel in names)
    assert await ingest.missing([ingest.packet(10)]) == [9]
    assert await ingest.missing([ingest.packet(11), ingest.packet(12)]) == [0, 0]
    [note] = await ingest.notes()
    assert "9 missing" in note


async def test_the_retry_reports_the_gap_when_another_route_failed(ingest, monkeypatch):
    messages, write = [ingest.packet(10), ingest.packet(50, "dump")], ingest.write

    async def dump_last(vehicle, stream, batches):
        while stream == "dump" and not await ingest.notes():
            pass
        return await write(vehicle, stream, batches)

    monkeypatch.setattr(ingest, "write", dump_last)
    await ingest.fail(messages, lambda stream, _: stream == "dump")
    assert await ingest.missing(messages) == [9, 0]
    assert len(await ingest.notes()) == 1


async def test_the_retry_tells_of_an_unknown_apid_and_counts_it_once(ingest):
    messages = [ingest.packet(1, apid=99)]
    await ingest.fail(messages, lambda _, names: "_notification" in names)
    for _ in range(2):
        await ingest.handler(messages)
    [note] = await ingest.notes()
    assert "APID 99" in note
    counts = (await ingest.store.reader.definition(ingest.store.vehicle))["counts"]
    assert counts == {"unknown_apids_99": 2}
