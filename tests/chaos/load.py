"""Work for all services at once, and a record of what they have promised.

It takes any stack that has `client()`, `connection(name)` and `home`, and that runs with
`SETTINGS`. Nothing here knows of the faults: it behaves as a user would who meets an outage.
"""

import asyncio
import errno
import itertools
import json
import random
import struct
import time
import uuid
from collections import Counter
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from downrange import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.topology import TELEMETRY, Message
from tests.catalog.making import integer, product
from tests.chaos.aging import Aging
from tests.chaos.distant import Distant
from tests.formats import xtce_writer as xtce

SETTINGS = Path(__file__).with_name("settings.yaml")
S = 10**6
LIVE, DUMPING, DOWNLINKING, PACKETS = 7001, 7002, 7003, 7004
XTCE = xtce.document((xtce.integer("N"),), xtce.housekeeping("N"))
QUOTAS = {"/chaos/small": 600_000, "/chaos/large": 20_000_000}
# A feed's values are under 1009, and no two in a row are over these.
HIGHEST = {(LIVE, "volts"): 990, (DUMPING, "amps"): 990, (DUMPING, "x"): 1007}
DICTIONARY = {"records": [{"id": 1, "name": "counts", "array": True, "type": integer(32)}]}
PLAN = b"""
start: 2031-03-01T00:00:00Z
duration: 1s
data_rate: 2 Mbps
activities:
  - {at: 0, type: flow, rate: 2 Mbps}
  - {at: 0, type: playback, duration: 100ms}
  - {at: 400ms, type: playback, duration: 500ms}
"""


@dataclass
class Feed:
    """Samples whose times and values follow from their numbers."""

    vehicle: int
    channels: tuple[str, ...]
    start: int
    period: int
    sent: list[range] = field(default_factory=list)
    confirmed: list[range] = field(default_factory=list)

    def values(self, channel, numbers):
        # Whole numbers, so that every sum is exact in any order.
        return (numbers * (7919 + self.channels.index(channel))) % 1009

    def table(self, part):
        numbers = np.array(part)
        beg = self.start + numbers * self.period
        columns = {name: self.values(name, numbers).astype(float) for name in self.channels}
        return pa.table({"beg": beg, "end": beg + self.period} | columns)

    def json(self, part):
        rows = self.table(part).to_pylist()
        channels = {
            name: [{"beg": row["beg"], "end": row["end"], "val": row[name]} for row in rows]
            for name in self.channels
        }
        return json.dumps({"channels": channels}).encode()


@dataclass
class File:
    content: bytes
    places: set[str | None]
    """Where it may be, with None for nowhere. Several after a request that got no answer."""


async def is_honoured(client, token):
    try:
        headers = {"Authorization": f"Bearer {token}"}
        async with client.gateway.stream("GET", "/token", headers=headers):
            return True
    except RefusedError:
        return False


class Load:
    def __init__(self, stack, seed=1):
        self.stack, self._seed = stack, seed
        hour = (int(time.time()) // 3600 - 2) * 3600 * S
        self.live = [Feed(each, ("volts", "amps"), hour, S // 10) for each in (LIVE, DUMPING)]
        self.dump = Feed(DUMPING, ("x", "y", "z"), hour - 200 * 86_400 * S, S)
        self.records = Feed(DOWNLINKING, ("counts",), hour - 10 * 86_400 * S, S // 100)
        self.answered = Feed(LIVE, ("mode",), hour, S)
        self.feeds = [*self.live, self.answered, self.dump, self.records]
        self.products: dict[str, bytes] = {}
        self.packets: list[tuple[bytes, bytes]] = []
        """Each message's packet that has a time, and its packet of an unknown APID."""
        self.passes: list[dict] = []
        self.files: list[File] = []
        self.tokens: dict[str, bool] = {}
        """Each named token, and whether it should still work."""
        self.acknowledged: set[tuple[int, int]] = set()
        """The vehicle and the id of each such alarm."""
        self.steps = Counter()
        """How often each kind of work has succeeded."""
        self.counts = Counter()
        self.surprises: list[str] = []
        """Answers that no outage explains."""
        self.aging = Aging()
        self.distant = Distant(stack.home)
        self._ending = False

    @asynccontextmanager
    async def running(self, finish_s=240):
        """On leaving, the work in hand is finished: all is confirmed, and all products are sent."""
        async with self.stack.client() as self.client:
            await self._prepare()
            work = [*map(self._live, self.live), self._answered(), self._dump(), self._downlink()]
            work += [self._packets(), self._tokens(), *(self._store(index) for index in range(2))]
            work += [self._acknowledge(), self._age(), self._distant()]
            tasks = [asyncio.create_task(each) for each in work]
            try:
                yield self
                self._ending = True
                done, stuck = await asyncio.wait(tasks, timeout=finish_s)
                self.surprises += [f"{each.get_coro().__name__} never ended" for each in stuck]
                self.surprises += [repr(each.exception()) for each in done if each.exception()]
            finally:
                for each in tasks:
                    each.cancel()
                await asyncio.wait(tasks)

    async def resumed(self, *kinds, limit_s=240):
        """Seconds until each kind of work, or each that is named, has succeeded anew."""
        began, before = time.monotonic(), self.steps.copy()
        kinds = kinds or ("live", "answered", "dump", "downlink", "store")
        while idle := [kind for kind in kinds if self.steps[kind] == before[kind]]:
            assert time.monotonic() - began < limit_s, f"{idle} did not resume: {self.surprises}"
            await asyncio.sleep(0.05)
        return time.monotonic() - began

    async def _prepare(self):
        self._folder = self.stack.home / "products" / str(DOWNLINKING)
        self._folder.mkdir(parents=True, exist_ok=True)
        (dictionary := self._folder.with_suffix(".json")).write_text(json.dumps(DICTIONARY))
        settings = {"dictionary": str(dictionary), "period": self.records.period}
        self._folder.with_suffix(".yaml").write_text(json.dumps(settings))
        for path, quota in QUOTAS.items():
            await self.client.store.set_quota(path, quota)
        for (vehicle, name), high in HIGHEST.items():
            await self.client.limits.set(vehicle, name, warning=(None, high))
        await self.client.register_xtce(PACKETS, XTCE)
        await self.client.catalog.build(DOWNLINKING)
        await self.client.plans.submit(DOWNLINKING, "passes", PLAN)

    async def _insist(self, call, *arguments, **options):
        while True:
            try:
                return await call(*arguments, **options)
            except DownrangeError as error:
                # On a full disk, a definition or a plan is refused where telemetry would wait.
                if not isinstance(error, UnavailableError) and error.code != "disk_full":
                    raise
                await asyncio.sleep(0.3)

    def _rounds(self):
        return itertools.takewhile(lambda _: not self._ending, itertools.count())

    async def _send(self, kind, feed, part, call, *arguments, **options):
        feed.sent.append(part)
        await self._insist(call, *arguments, **options)
        feed.confirmed.append(part)
        self.steps[kind] += 1
        self.counts["messages"] += 1

    async def _live(self, feed):
        """A station that has the broker's confirm, and nothing else, to go by."""
        for index in self._rounds():
            part = range(2 * index, 2 * index + 2)
            message = Message(f"realtime.{feed.vehicle}", feed.json(part))
            await self._send("live", feed, part, self.client.bus.publish, TELEMETRY, message)
            await asyncio.sleep(0.15)

    async def _answered(self):
        """It queues behind the live samples, so its answer shows that they are being stored."""
        feed = self.answered
        for index in self._rounds():
            part = range(index, index + 1)
            await self._send("answered", feed, part, self.client.publish, LIVE, feed.table(part))
            await asyncio.sleep(0.5)

    async def _packets(self):
        for index in self._rounds():
            pair = [xtce.packet(b"\1", apid=apid, count=index, time=index) for apid in (1, 9)]
            await self._insist(self.client.publish_packets, PACKETS, b"".join(pair))
            self.packets.append(tuple(pair))
            await asyncio.sleep(1)

    async def _distant(self):
        for index in self._rounds():
            await self.distant.round(self.client, self._insist, index)

    async def _age(self):
        for index in self._rounds():
            await self.aging.round(self.client, self._insist, index)
            self.counts["retirements"] += 1

    async def _tokens(self):
        tokens = self.client.tokens

        def create():
            # If an answer is lost, its token is too, and its name may be taken.
            return tokens.create(uuid.uuid4().hex, "read", vehicles=[LIVE])

        for index in self._rounds():
            created = await self._insist(create)
            if not await self._insist(is_honoured, self.client, created["token"]):
                self.surprises.append("a new token did not work at once")
            self.tokens[created["token"]] = is_kept = index % 4 == 1
            try:
                if not is_kept:
                    await self._insist(tokens.revoke, created["name"])
            except RefusedError as error:
                # An attempt whose answer was lost has revoked it.
                assert error.code == "not_found"
            await asyncio.sleep(2)

    async def _acknowledge(self):
        alarms = self.client.alarms
        for _ in self._rounds():
            await asyncio.sleep(5)
            for each in (await self._insist(alarms.list)).alarms:
                await self._insist(alarms.ack, each.vehicle, each.id, "chaos")
                self.acknowledged.add((each.vehicle, each.id))

    async def _dump(self):
        """Out of order, so that archived intervals go stale again."""
        feed, chance, size = self.dump, random.Random(self._seed), 1_500
        waiting, blocks = [], itertools.count()
        for _ in self._rounds():
            waiting += itertools.islice(blocks, 12 - len(waiting))
            first = size * waiting.pop(chance.randrange(12))
            part = range(first, first + size)
            arguments = self.client.publish, feed.vehicle, feed.table(part)
            await self._send("dump", feed, part, *arguments, stream="dump")
            await asyncio.sleep(0.5)

    async def _downlink(self):
        """Passes of a played plan, and now and then one that an operator starts."""
        chance, catalog = random.Random(self._seed), self.client.catalog
        for index in itertools.count():
            if not self._ending:
                for _ in range(3):
                    self._record(chance)
            elif await self._insist(self._all_sent):
                return
            try:
                if index % 3 == 2:
                    await self._insist(catalog.start, DOWNLINKING, wait=True, rate=2_000_000)
                else:
                    play = await self._insist(self.client.plans.play, DOWNLINKING, "passes")
                    await self._insist(self.client.plans.wait, DOWNLINKING, play["id"])
                    ended = await self._insist(catalog.wait_for_passes, DOWNLINKING, play["id"])
                    self.passes += ended["passes"]
                    self.counts["plays"] += 1
                self.steps["downlink"] += 1
            except RefusedError as error:
                # A start or a play whose answer was lost is under way.
                if error.code not in ("busy", "conflict"):
                    self.surprises.append(f"downlink: {error.code}: {error}")
                await asyncio.sleep(1)

    def _record(self, chance):
        feed, index = self.records, len(self.products)
        part = range(10_000 * index, 10_000 * index + chance.randrange(1, 4_000))
        values = feed.values("counts", np.array(part)).astype(">u4").tobytes()
        seconds = (feed.start + part.start * feed.period) // S
        data = struct.pack(">IH", 1, len(part)) + values
        content = product(data, id=index, priority=chance.randrange(20), seconds=seconds)
        draft = self.stack.home / "product.draft"
        try:
            draft.write_bytes(content)
            draft.rename(self._folder / f"{index}.fdp")
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return
        self.products[f"{index}.fdp"] = content
        feed.sent.append(part)
        feed.confirmed.append(part)

    async def _all_sent(self):
        listed = (await self.client.catalog.list(DOWNLINKING))["products"]
        return {each["file"] for each in listed if each["state"] == "sent"} == set(self.products)

    async def _store(self, worker):
        chance, store, mine = random.Random(f"{self._seed}.{worker}"), self.client.store, []
        for index in self._rounds():
            path = f"{chance.choice([*QUOTAS])}/{chance.choice(['', 'a/', 'a/b/'])}{worker}-{index}"
            action = chance.choice(
                ["write", "write", "move", "delete"] + ["delete"] * (len(mine) > 20)
            )
            if action == "write" or not mine:
                file = File(path.encode() + chance.randbytes(chance.randrange(300_000)), {None})
                self.files.append(file)
                change = store.write(path, file.content)
            else:
                file = mine.pop(chance.randrange(len(mine)))
                [source] = file.places
                path = (
                    None if action == "delete" else f"{chance.choice([*QUOTAS])}/{worker}-{index}"
                )
                change = store.mv(source, path) if path else store.rm(source)
            await self._change(file, path, change)
            if file.places == {None}:
                self.files.remove(file)
            elif len(file.places) == 1:
                mine.append(file)
            await asyncio.sleep(0.2)

    async def _change(self, file, path, change):
        before, file.places = file.places, file.places | {path}
        try:
            await change
        except UnavailableError:
            # It may still happen, at any time. So this file is left alone from here on.
            await self._insist(self.client.store.mkdir, "/chaos")
        except DownrangeError as error:
            file.places = before
            self.counts[error.code] += 1
            if error.code not in ("quota_exceeded", "disk_full"):
                self.surprises.append(f"{before} to {path}: {error.code}: {error}")
        else:
            file.places = {path}
            self.steps["store"] += 1
