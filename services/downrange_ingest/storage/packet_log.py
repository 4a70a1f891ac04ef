"""Writing the packet log: each packet once, in the transaction that stores its samples.

A live commit adds a small document. Those are joined later, because together they compress.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from downrange.messages import REALTIME
from downrange_ingest.rules.edits import repeated
from downrange_ingest.storage import ledger
from downrange_ingest.storage.transactions import Known, Transaction, VehicleTransactions
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_runtime.tasks import compute
from downrange_runtime.writes import Write
from downrange_telemetry import packets
from downrange_telemetry.layout import INTERVAL_US, LOOSE
from downrange_telemetry.packets import Packets, Source

LOOSE_BYTES, LOOSE_US = 2**16, 120 * 10**6
# A packet's number starts with its commit's. No commit has more packets than these bits count.
_NUMBER_BITS = 24
_FEW_PACKETS, _JOINED_AT_ONCE, _RANGES_AT_ONCE = 200, 1_500, 64

Lots = Sequence[tuple[Source, Packets]]

LOGGED = metrics.counter("packets_logged", "Packets that were added to the packet log.")


class PacketWriter:
    def __init__(
        self, database: Database, transactions: VehicleTransactions, clock_us: Callable[[], int]
    ) -> None:
        self._database, self._log = database, database["packets"]
        self._transactions, self._clock_us = transactions, clock_us

    async def add(self, vehicle: int, lots: Lots, transaction: Transaction) -> int:
        """Add those that are no repeats, and say how many."""
        known = transaction.known
        first = number = known.revision << _NUMBER_BITS
        for source, new in _by_source(lots):
            number += await self.put(vehicle, source, new, transaction, number)
            # A dump may have passed the newest live packet, so that time is looked up anew.
            known.newest_packets = {}
            if source.stream == REALTIME:
                key = {"veh": vehicle, "idx": int(new.time[-1]) // INTERVAL_US}
                found = await self._log.find_one(
                    key, {"last": 1}, sort=[("last", -1)], session=transaction.session
                )
                known.newest_packets = {key["idx"]: found["last"]} if found else {}
        return number - first

    async def put(
        self,
        vehicle: int,
        source: Source,
        new: Packets,
        transaction: Transaction,
        number: int | None = None,
    ) -> int:
        """As `add`. Without the first one's `number`, they keep those that they have.

        A repeat may have given samples that its twin did not, and the twin then notes how.
        """
        stored = await self._near(vehicle, new, transaction)
        work = partial(_documents, vehicle, source, new, stored, number)
        count, documents = await compute(len(new) <= _FEW_PACKETS and not stored, work)
        await self._database.write(self._inserts(documents), transaction.session)
        if count < len(new) and source.definition:
            renames = await ledger.renames(self._database, vehicle, transaction)
            for each in stored:
                if (again := repeated(own := packets.source_of(each), source, renames)) != own:
                    old = packets.decode(each)
                    is_twin = ~await asyncio.to_thread(packets.find_fresh, old, [new])
                    if is_twin.any():
                        lots = [(own, old[~is_twin]), (again, old[is_twin])]
                        await self.rewrite(vehicle, [each], lots, transaction)
        return count

    async def rewrite(
        self, vehicle: int, documents: Sequence[Document], lots: Lots, transaction: Transaction
    ) -> None:
        """Put packets that are in the order of their numbers in the place of some documents."""
        ours = {"veh": vehicle, "_id": {"$in": [each["_id"] for each in documents]}}
        await self._log.delete_many(ours, hint="_id_", session=transaction.session)
        made = (each for lot in lots if len(lot[1]) for each in packets.encode(vehicle, *lot))
        inserts = self._inserts(await asyncio.to_thread(list, made))
        await self._database.write(inserts, transaction.session)
        transaction.known.newest_packets = {}

    def append(self, vehicle: int, lots: Lots, known: Known, revision: int) -> list[Write] | None:
        """As `add`, if each packet is newer than all before it. If not, nothing is changed."""
        newest, number = dict(known.newest_packets), revision << _NUMBER_BITS
        documents: list[Document] = []
        for source, new in _by_source(lots):
            for time in new.time.tolist():
                if time <= newest.get(time // INTERVAL_US, time):
                    return None
                newest[time // INTERVAL_US] = time
            documents += packets.encode(vehicle, source, new.numbered(number))
            number += len(new)
        known.newest_packets = newest
        return self._inserts(documents)

    def _inserts(self, documents: list[Document]) -> list[Write]:
        loose = {"loose": self._clock_us()}
        return [Write("packets", e | loose if e["size"] < LOOSE_BYTES else e) for e in documents]

    async def _near(self, vehicle: int, new: Packets, transaction: Transaction) -> list[Document]:
        """The documents whose span meets that of these packets."""
        ranges = [
            {"veh": vehicle, "idx": index}
            | {"last": {"$gte": int(own.time.min())}, "first": {"$lte": int(own.time.max())}}
            for index, own in packets.by_interval(new)
        ]
        found: list[Document] = []
        for start in range(0, len(ranges), _RANGES_AT_ONCE):
            query = {"$or": ranges[start : start + _RANGES_AT_ONCE]}
            found += await self._log.find(query, session=transaction.session).to_list(None)
        return found

    async def step(self) -> bool:
        """Join the small documents of the vehicles that have old ones. True if there were any."""
        old = {"loose": {"$lte": self._clock_us() - LOOSE_US}}
        pipeline: list[Document] = [{"$match": old}, {"$group": {"_id": "$veh"}}]
        vehicles = await self._log.aggregate(pipeline, hint=LOOSE).to_list(None)
        for each in vehicles:
            await self._transactions.run(each["_id"], partial(self._join, each["_id"]))
        return bool(vehicles)

    async def _join(self, vehicle: int, transaction: Transaction) -> None:
        query = {"veh": vehicle, "loose": {"$exists": True}}
        cursor = self._log.find(query, session=transaction.session, limit=_JOINED_AT_ONCE)
        if loose := await cursor.hint(LOOSE).to_list(None):
            ours = {"veh": vehicle, "_id": {"$in": [each["_id"] for each in loose]}}
            await self._log.delete_many(ours, hint="_id_", session=transaction.session)
            joined = await asyncio.to_thread(_joined, vehicle, loose)
            await self._log.insert_many(joined, session=transaction.session)


def _by_source(lots: Lots) -> Iterator[tuple[Source, Packets]]:
    for source, own in groupby(lots, lambda lot: lot[0]):
        yield source, Packets.join([each for _, each in own])


def _documents(
    vehicle: int, source: Source, new: Packets, stored: list[Document], number: int | None
) -> tuple[int, list[Document]]:
    rivals = [each[np.isin(each.time, new.time)] for each in map(packets.decode, stored)]
    fresh = new[packets.find_fresh(new, rivals)]
    fresh = fresh if number is None else fresh.numbered(number)
    return len(fresh), list(packets.encode(vehicle, source, fresh))


def _joined(vehicle: int, documents: list[Document]) -> list[Document]:
    by_source = defaultdict(list)
    for each in sorted(documents, key=lambda each: each["from"]):
        by_source[packets.source_of(each)].append(packets.decode(each))
    joined = ((source, Packets.join(parts)) for source, parts in by_source.items())
    return [each for source, own in joined for each in packets.encode(vehicle, source, own)]
