"""What must hold after a `Load`, whatever was done to the stack. Each check yields its findings.

The rows are read from MongoDB and decoded here, with none of the product's code.
"""

import asyncio
import hashlib
import time
from collections import Counter
from contextlib import asynccontextmanager

import numpy as np

from downrange import DownrangeError
from downrange_runtime.database import Database
from downrange_runtime.dead_letters import DeadLetters
from downrange_telemetry.layout import CELLS_PER_ROW, REAL, REAL_US, SYN, SYN_US
from tests.chaos.load import DOWNLINKING, HIGHEST, PACKETS, QUOTAS, is_honoured


class Checks:
    def __init__(self, load, client, samples, bad_traces):
        self.load, self.client, self.samples = load, client, samples
        self._bad_traces = set(bad_traces)
        self.figures, self.violations = Counter(), Counter()
        self.all = (
            self.stored_once,
            self.synthetic_rows,
            self.archive,
            self.packets,
            self.products,
            self.passes,
            self.files,
            self.sizes,
            self.dead_letters,
            self.tokens,
            self.alarms,
            self.retention,
            self.live_passes,
        )

    async def findings(self, check):
        try:
            return [each async for each in check()]
        except DownrangeError as error:
            return [f"{check!r}: {error}"]

    async def at_rest(self, limit_s=240):
        """The findings that are left once the services have had time to catch up by themselves."""
        deadline, left = time.monotonic() + limit_s, list(self.load.surprises)
        for check in self.all:
            while (found := await self.findings(check)) and time.monotonic() < deadline:
                await asyncio.sleep(1)
            left += found
        return left

    async def stored_once(self):
        figures = Counter()
        for feed, name in self._channels():
            beg, end, val = await self._real(feed, name)
            numbers = (beg - feed.start) // feed.period
            confirmed, sent = _numbers(feed.confirmed), _numbers(feed.sent)
            is_true = (end - beg == feed.period) & (val == feed.values(name, numbers))
            is_true &= (beg == feed.start + numbers * feed.period) & np.isin(numbers, sent)
            wrong = {
                "lost": np.isin(confirmed, numbers, invert=True).sum(),
                "doubled": len(beg) - len(np.unique(beg)),
                "altered": (~is_true).sum(),
            }
            figures.update({"confirmed": len(confirmed)} | {k: int(n) for k, n in wrong.items()})
            for what, count in wrong.items():
                if count:
                    yield f"{count} samples {what} in {name} of vehicle {feed.vehicle}"
        self.figures = figures

    async def synthetic_rows(self):
        for feed, name in self._channels():
            beg, _, val = await self._real(feed, name)
            for level, duration in enumerate(SYN_US):
                # A feed's samples are of one level, and none reaches over the edge of a cell.
                is_summed = feed.period < REAL_US[level]
                expected = _cells(beg // duration, val, feed.period) if is_summed else {}
                if await self._synthetic(feed, name, level) != expected:
                    yield f"{SYN[level]} disagrees with {name} of vehicle {feed.vehicle}"

    async def archive(self):
        for vehicle in {feed.vehicle for feed in self.load.feeds}:
            # A stale interval is answered from the real rows, which would prove nothing.
            intervals = (await self.client.archive.info(vehicle))["intervals"]
            if stale := [each["index"] for each in intervals if each["stale"]]:
                yield f"the archive of vehicle {vehicle} has the stale intervals {stale}"
                return
        for feed, name in self._channels():
            table = await self.client.archive.values(feed.vehicle, name)
            archived = [table[column].to_numpy() for column in ("beg", "end", name)]
            archived[:2] = [each.astype(np.int64) for each in archived[:2]]
            if not all(map(np.array_equal, archived, await self._real(feed, name))):
                yield f"the archive disagrees with {name} of vehicle {feed.vehicle}"

    async def packets(self):
        data = b"".join([each async for each in self.client.packets.export(PACKETS)])
        size = len(self.load.packets[0][0])
        logged = [data[start : start + size] for start in range(0, len(data), size)]
        timed, unknown = map(list, zip(*self.load.packets, strict=True))
        if [each for each in logged if each not in unknown] != timed:
            yield "the packet log does not have each packet once, in order"
        # One without a time is known by its reception, and sending it again makes another.
        if missing := set(unknown) - set(logged):
            yield f"the packet log lacks {len(missing)} packets of an unknown APID"
        if len(await self.client.fetch(PACKETS, "N")) != len(timed):
            yield "the packets' samples are not those of the packet log"

    def live_passes(self):
        return self.load.distant.findings(self.client)

    def retention(self):
        return self.load.aging.findings(self.client)

    async def products(self):
        nodes = await self.client.store.ls(f"/vehicles/{DOWNLINKING}/products")
        for name in {each.name for each in nodes} ^ set(self.load.products):
            yield f"the product {name} is {'missing' if name in self.load.products else 'extra'}"
        for node in nodes:
            content = await self.client.store.read(node.path)
            if content != self.load.products.get(node.name, content):
                yield f"the product {node.name} is not whole"

    async def passes(self):
        if not any(each["products"] for each in self.load.passes):
            yield "no pass brought a product down"
        for each in self.load.passes:
            if each["actual"] > each["predicted"]:
                yield f"a pass sent {each['actual']} bytes, and had {each['predicted']}"

    async def files(self):
        nodes = await self.client.store.ls("/chaos", recursive=True)
        stored = {
            each.path: _digest(await self.client.store.read(each.path))
            for each in nodes
            if each.kind == "data"
        }
        for file in self.load.files:
            found = [path for path in file.places if path in stored]
            if len(found) > 1 or not (found or None in file.places):
                yield f"a file is at {found}, and should be at one of {file.places}"
            for path in found:
                if stored.pop(path) != _digest(file.content):
                    yield f"{path} has other bytes"
        for path in stored:
            yield f"{path} should not be there"

    async def sizes(self):
        store = self.client.store
        await store.settle(timeout_s=60)
        nodes = [await store.stat("/"), *await store.ls("/", recursive=True)]
        files = [each for each in nodes if each.kind == "data"]
        for node in nodes:
            below = node.path.rstrip("/") + "/"
            actual = sum(each.size for each in files if each.path.startswith(below))
            if node.kind == "container" and node.size != actual:
                yield f"{node.path} has the size {node.size}, and holds {actual}"
        for state in await store.quotas():
            if state.path in QUOTAS and (state.reserved or state.used > state.quota):
                yield f"{state.path} uses {state.used} and reserves {state.reserved}"
        for each in (await store.validate()).discrepancies:
            yield f"validation finds {each.kind} at {each.path or each.uri}"

    async def dead_letters(self):
        letters = (await DeadLetters(self.client.bus).list(1_000)).dead_letters
        for each in letters:
            if each.trace not in self._bad_traces:
                yield f"a good message is a dead letter: {each.routing_key}: {each.reason}"
        for trace in self._bad_traces - {each.trace for each in letters}:
            yield f"the bad message {trace} is no dead letter"

    async def tokens(self):
        for token, is_kept in self.load.tokens.items():
            if await is_honoured(self.client, token) != is_kept:
                yield "a token was lost" if is_kept else "a revoked token works"

    async def alarms(self):
        """From the database, because asking for a list would make the service catch up."""
        stored = await self.samples.sibling("service-alarms")["alarms"].find().to_list(None)
        figures = Counter()
        for feed, name in self._channels():
            beg, _, val = await self._real(feed, name)
            violations = set(beg[val > HIGHEST.get((feed.vehicle, name), np.inf)].tolist())
            own = [
                each for each in stored if (each["veh"], each["channel"]) == (feed.vehicle, name)
            ]
            told = [first for each in own for first, _ in each["spans"]]
            # An alarm counts all its excursions, and has the times of the latest.
            surplus = sum(each["excursions"] for each in own) - len(violations)
            unlisted = sum(max(0, each["excursions"] - len(each["spans"])) for each in own)
            wrong = {
                "missed": max(len(violations - set(told)) - unlisted, -surplus, 0),
                "doubled": max(len(told) - len(violations & set(told)), surplus, 0),
            }
            figures.update({"stored": len(violations)} | wrong)
            for what, count in wrong.items():
                if count:
                    yield f"{count} violations {what} in {name} of vehicle {feed.vehicle}"
        self.violations = figures
        kept = {(each["veh"], each["id"]) for each in stored if each["acknowledged_at"]}
        if lost := self.load.acknowledged - kept:
            yield f"the acknowledgements of {sorted(lost)} were lost"

    def _channels(self):
        return [(feed, name) for feed in self.load.feeds for name in feed.channels]

    async def _rows(self, collections, feed, name):
        query = {"veh": feed.vehicle, "chn": name}
        async with self.samples.snapshot() as session:
            cursors = (self.samples[each].find(query, session=session) for each in collections)
            return [row for cursor in cursors for row in await cursor.to_list(None)]

    async def _real(self, feed, name):
        """The columns `beg`, `end` and `val`, by time."""
        rows = await self._rows(REAL, feed, name)
        nothing = [np.zeros(0, np.int64)]
        beg, end = (
            np.concatenate(nothing + [np.cumsum(row[key]) for row in rows])
            for key in ("beg", "end")
        )
        val = np.array([each for row in rows for each in row["val"]], float)
        order = np.argsort(beg)
        return beg[order], end[order], val[order]

    async def _synthetic(self, feed, name, level):
        return {
            CELLS_PER_ROW * row["buk"] + index: cell
            for row in await self._rows([SYN[level]], feed, name)
            for index, cell in enumerate(
                zip(*map(row.get, ("ovr", "sum", "min", "max")), strict=True)
            )
            if cell[0]
        }


def _numbers(parts):
    return np.concatenate([np.arange(each.start, each.stop) for each in parts or [range(0)]])


def _cells(cells, val, period):
    numbers, starts, counts = np.unique(cells, return_index=True, return_counts=True)
    sums, lows, highs = (each.reduceat(val, starts) for each in (np.add, np.minimum, np.maximum))
    columns = (each.tolist() for each in (counts * period, sums * period, lows, highs))
    return dict(zip(numbers.tolist(), zip(*columns, strict=True), strict=True))


def _digest(content):
    return hashlib.sha256(content).digest()


@asynccontextmanager
async def checking(load, bad_traces=()):
    """`bad_traces` are those of the messages that belong among the dead letters."""
    samples = Database(load.stack.connection("MONGO_URL"), "service-samples", timeout_s=60)
    async with load.stack.client() as client, samples:
        yield Checks(load, client, samples, bad_traces)
