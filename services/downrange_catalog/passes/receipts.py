"""When the bytes of files were received, and toward which pass they count.

A receipt is what one transfer gained in one second: its size grew from `after` to `upto`. So a
packet that is handled twice counts once. A receipt has no `pass` until one claims it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel
from pymongo import UpdateOne

from downrange.pass_messages import MOST_UNPLANNED, Unplanned, bin_of
from downrange_catalog.layout import under
from downrange_catalog.receiver import ranges
from downrange_formats.times import now_us
from downrange_runtime.database import Database, Document

_S = 10**6
_MOST_READ = 10_000


@dataclass
class Gains:
    """The receipts of one batch of packets. No I/O."""

    receipts: dict[str, Document] = field(default_factory=dict)
    _latest: dict[str, Document] = field(default_factory=dict)

    def note(self, vehicle: int, transfer: str, time: int, after: int, upto: int) -> None:
        first = {"vehicle": vehicle, "transfer": transfer, "time": time, "after": after, "upto": 0}
        receipt = self.receipts.setdefault(f"{transfer}/{time // _S}", first)
        receipt["after"], receipt["upto"] = min(receipt["after"], after), max(receipt["upto"], upto)
        self._latest[transfer] = receipt

    def describe(self, transfer: str, **facts: Any) -> None:
        if receipt := self._latest.get(transfer):
            receipt |= {name: fact for name, fact in facts.items() if fact is not None}


class Brought(BaseModel):
    """What other senders brought down in a pass."""

    bins: dict[int, int] = {}
    products: int = 0
    files: int = 0


class Receipts:
    def __init__(self, database: Database) -> None:
        self._receipts, self._passes = database["receipts"], database["passes"]

    async def save(self, gains: Gains) -> None:
        now, writes, times_of = now_us(), [], defaultdict(list)
        for key, each in gains.receipts.items():
            if each["upto"] <= each["after"] and "stored" not in each:
                continue
            least, most = {name: each[name] for name in ("after", "time")}, {"upto": each["upto"]}
            facts = {name: fact for name, fact in each.items() if name not in least | most}
            change = {"$min": least, "$max": most, "$set": facts | {"written": now}}
            writes.append(UpdateOne({"_id": key}, change, upsert=True))
            times_of[each["vehicle"]].append(each["time"])
        if writes:
            await self._receipts.bulk_write(writes, ordered=False)
        # If a station has kept these through an outage, their pass has been judged already.
        for vehicle, times in times_of.items():
            theirs = {"vehicle": vehicle, "from": {"$lte": max(times)}, "to": {"$gt": min(times)}}
            await self._passes.update_many(theirs, {"$max": {"look_at": now}})

    async def claim(self, vehicle: int, transmission: str, begin: int, end: int | None) -> None:
        """Those from `begin` up to `end`, or up to now while the pass is open."""
        span = {"$gte": begin} | ({} if end is None else {"$lt": end})
        free = {"vehicle": vehicle, "pass": None, "time": span}
        await self._receipts.update_many(free, {"$set": {"pass": transmission}})
        if end is not None:
            # The news of its end may have come late.
            beyond = {"vehicle": vehicle, "pass": transmission, "time": {"$gte": end}}
            await self._receipts.update_many(beyond | {"credited": None}, {"$unset": {"pass": 1}})

    async def credit(
        self, vehicle: int, transmission: str, files: Collection[str], since: int
    ) -> set[str]:
        """Take these files' new receipts and unplanned ones. Gives the passes that lose some."""
        named = {"vehicle": vehicle, "file": {"$in": list(files)}}
        named |= {"$or": [{"time": {"$gte": since}}, {"pass": None}]}
        losers = await self._receipts.distinct("pass", named)
        await self._receipts.update_many(named, {"$set": {"pass": transmission, "credited": True}})
        return set(filter(None, losers))

    async def brought(self, vehicle: int, transmission: str, bins: Mapping[int, int]) -> Brought:
        own = await self._receipts.find({"vehicle": vehicle, "pass": transmission}).to_list(None)
        found = Brought()
        for file in _by_file(own):
            if "priority" not in file:
                # Its header came in an earlier pass, or it has none.
                known = under(file["transfer"]) | {"priority": {"$exists": True}}
                file["priority"] = (await self._receipts.find_one(known) or {}).get("priority", 0)
            at = bin_of(int(file["priority"]), bins)
            found.bins[at] = found.bins.get(at, 0) + file["bytes"]
            found.products += file.get("stored") == "product"
            found.files += file.get("stored") == "file"
        return found

    async def any_between(self, vehicle: int, begin: int, end: int) -> bool:
        query = {
            "vehicle": vehicle,
            "written": {"$gte": begin},
            "time": {"$gte": begin, "$lt": end},
        }
        return await self._receipts.find_one(query) is not None

    async def unplanned(self, vehicle: int) -> list[Unplanned]:
        """The latest files, oldest first."""
        free = {"vehicle": vehicle, "pass": None}
        transfers: dict[str, None] = {}
        latest = self._receipts.find(free, {"transfer": 1}, batch_size=2 * MOST_UNPLANNED)
        async for each in latest.sort("time", -1).limit(_MOST_READ):
            transfers[each["transfer"]] = None
            if len(transfers) == MOST_UNPLANNED:
                await latest.close()
                break
        if not transfers:
            return []
        theirs = self._receipts.find({"$or": list(map(under, transfers)), "pass": None})
        files = sorted(_by_file(await theirs.to_list(None)), key=lambda each: each["time"])
        unnamed = {"file": None, "size": None}
        return [Unplanned(**unnamed | each | {"stored": "stored" in each}) for each in files]

    async def written_since(self, vehicle: int, time: int) -> list[Document]:
        return await self._receipts.find({"vehicle": vehicle, "written": {"$gte": time}}).to_list(
            None
        )

    async def of_files(self, vehicle: int, files: list[str]) -> list[Document]:
        return await self._receipts.find({"vehicle": vehicle, "file": {"$in": files}}).to_list(None)


def _by_file(receipts: Iterable[Document]) -> list[Document]:
    """The facts of each file, with its `bytes`. One that came twice counts once."""
    ordered = sorted(receipts, key=lambda each: each["time"])
    names = {e["transfer"]: (e["file"], e.get("size")) for e in ordered if "file" in e}
    files: dict[object, tuple[Document, ranges.Ranges]] = {}
    for each in ordered:
        facts, have = files.setdefault(names.get(each["transfer"], each["transfer"]), ({}, []))
        facts |= each
        if each["after"] < each["upto"]:
            ranges.add(have, each["after"], each["upto"])
    return [facts | {"bytes": sum(b - a for a, b in have)} for facts, have in files.values()]
