"""Ingest's writer and a watch on the stack's real MongoDB, stepped by hand."""

import asyncio
import base64
import json

from downrange import alarm_messages as m
from downrange.messages import RegisterXtce
from downrange_alarms.fleet import Fleet
from downrange_alarms.handlers import Handlers
from downrange_alarms.outbox import BUS, Outbox
from downrange_alarms.storage import Storage
from downrange_alarms.watch import Shared, Watch
from downrange_ingest.storage.journal import Trimmer
from downrange_telemetry.alarms import layout
from downrange_telemetry.alarms.book import Definitions
from downrange_telemetry.alarms.current import current_values
from downrange_telemetry.alarms.judging import Judge
from downrange_telemetry.derived.formulary import Formulary
from tests.alarms.making import S, each_second
from tests.ingest.store import Store

_prepared = set()


class _ByHand(Fleet):
    """One watch, which takes steps only when it is told to."""

    def __init__(self, watch):
        self._watch = watch

    def watch(self, vehicle):
        return self._watch

    def wake(self, vehicle):
        pass

    async def catch_up(self, vehicles, limit_s):
        while await self._watch.step():
            pass
        return True


class Rig(Store):
    def __init__(self, stack, vehicle, head_us=240 * S, webhooks=None):
        super().__init__(stack, vehicle, name="test-alarmed", head_us=head_us)
        self.own = self.database.sibling("test-alarms")
        self.outbox = Outbox(self.own, webhooks or {})
        self.trimmer = Trimmer(self.database, lambda: self.now)
        self.formulary = Formulary(self.database)
        self.handlers = self.replica()

    async def __aenter__(self):
        if not _prepared:
            await self.own.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS)
            _prepared.add(True)
        return await super().__aenter__()

    def replica(self):
        """With nothing in memory, as after a kill."""
        clock, definitions = lambda: self.now, Definitions(self.database)
        shared = Shared(self.database, definitions, self.formulary, clock, asyncio.Semaphore())
        watch = Watch(shared, Storage(self.own, self.outbox, self.vehicle), self.vehicle)
        return Handlers(_ByHand(watch), self.database, self.formulary, clock)

    async def register(self, xtce):
        request = RegisterXtce(vehicle=self.vehicle, xtce=base64.b64encode(xtce))
        await self.writer.definitions.register(request)

    async def limit(self, channel="T", **said):
        """By default a warning above 10, and critical above 20."""
        said = {"ranges": {"warning": {"high": 10}, "critical": {"high": 20}}} | said
        request = m.SetLimits(vehicle=self.vehicle, limits=[{"channel": channel} | said])
        return await self.handlers.set_limits(request)

    async def live(self, start=0, **channels):
        await self.write(each_second(start, **channels), stream="realtime")

    async def dump(self, start=0, **channels):
        await self.write(each_second(start, **channels))

    async def check(self, handlers=None):
        await (handlers or self.handlers).fleet.catch_up([self.vehicle], 0)

    async def trim(self):
        """As far as the last save allows."""
        saved = await self.own["watches"].find_one({"veh": self.vehicle})
        if saved and saved["seq"] > 0:
            await self.trimmer.trim({self.vehicle: saved["seq"]})

    async def alarms(self):
        await self.check()
        found = self.own["alarms"].find({"veh": self.vehicle}).sort([("beg", 1), ("id", 1)])
        return [layout.as_alarm(each, self.now) async for each in found]

    async def summary(self):
        """Each alarm's level, its seconds, and whether it is recorded."""
        return [
            (each.level, each.beg // S, each.end and each.end // S, each.recorded)
            for each in await self.alarms()
        ]

    async def ack(self, id, **said):
        return await self.handlers.acknowledge(m.Acknowledge(vehicle=self.vehicle, id=id, **said))

    async def told(self):
        found = self.own["outbox"].find({"to": BUS}).sort("at")
        events = [json.loads(each["event"]) async for each in found]
        own = [each for each in events if each["data"]["vehicle"] == self.vehicle]
        return [(each["type"].removeprefix("alarm."), each["data"]["change"]) for each in own]

    async def latest(self, *names):
        await self.check()
        judge = Judge(self.handlers.fleet.watch(self.vehicle).book)
        found = await current_values(self.formulary, self.vehicle, judge, names, self.now)
        return {each["name"]: each for each in found}
