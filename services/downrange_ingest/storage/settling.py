"""Making rows of the head, in transactions short enough for live commits to pass between them.

Each takes some of the channels, and notes in their entries up to which commit they are in rows.
The last deletes the documents. No sample changes, so nothing is announced.
"""

import asyncio
from collections.abc import Callable
from functools import partial

import numpy as np

from downrange_ingest.storage import journal
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.merging import Merger
from downrange_ingest.storage.transactions import Transaction, VehicleTransactions
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_telemetry.channels import Directory, page_of
from downrange_telemetry.head import Head

# Past either, a head is settled early. At twice as much its writer does so itself, and slows down.
FULL_WEIGHT, FULL_COMMITS = 400_000, 1_500
# For so much longer, replicas leave a head to the one that writes it.
OTHERS_WAIT_US = 30 * 10**6
# A channel changes a row at most levels, and the server takes longer over those than over samples.
WEIGHT_PER_CHANNEL = 1_000

SETTLED = metrics.counter("samples_settled", "Live samples that went from the head into rows.")


def fullness(head: Head) -> float:
    return max(head.weight / FULL_WEIGHT, head.commits / FULL_COMMITS)


class Settler:
    def __init__(
        self,
        database: Database,
        transactions: VehicleTransactions,
        merger: Merger,
        clock_us: Callable[[], int],
        head_us: int,
        weight: int,
    ) -> None:
        self._database, self._transactions, self._merger = database, transactions, merger
        self._clock_us, self._head_us, self._weight = clock_us, head_us, weight
        self._full: set[int] = set()
        self.wake = asyncio.Event()

    async def watch(self, vehicle: int, head: Head) -> None:
        """After each append."""
        if fullness(head) >= 2:
            await self.settle(vehicle)
        elif fullness(head) >= 1:
            self._full.add(vehicle)
            self.wake.set()

    async def step(self) -> bool:
        """Settle the heads that are due, and say whether there were any."""
        now, due = self._clock_us(), []
        for vehicle, since in (await self.oldest()).items():
            wait = 0 if self._transactions.known(vehicle) or not self._head_us else OTHERS_WAIT_US
            if vehicle in self._full or now - since >= self._head_us + wait:
                due.append(vehicle)
        for vehicle in due:
            await self.settle(vehicle)
        return bool(due)

    async def oldest(self) -> dict[int, int]:
        """For each vehicle with a head, when its first commit was."""
        pipeline: list[Document] = [
            {"$sort": {"veh": 1, "seq": 1}},
            {"$group": {"_id": "$veh", "at": {"$first": "$at"}}},
        ]
        found = await self._database["head"].aggregate(pipeline).to_list(None)
        return {each["_id"]: each["at"] for each in sorted(found, key=lambda each: each["at"])}

    async def settle(self, vehicle: int) -> int:
        """Put all that is in the head now into rows, and say how many samples were moved."""
        newest = await self._database["head"].find_one(
            {"veh": vehicle}, {"seq": 1}, sort=[("seq", -1)]
        )
        total, is_done = 0, newest is None
        while newest and not is_done:
            count, is_done = await self.settle_some(vehicle, newest["seq"])
            total += count
        self._full.discard(vehicle)
        return total

    async def settle_some(self, vehicle: int, until: int) -> tuple[int, bool]:
        """One transaction: how many samples it moved, and whether all up to that commit are."""
        count, is_done = await self._transactions.run(vehicle, partial(self._slice, vehicle, until))
        SETTLED.inc(count)
        return count, is_done

    async def _slice(self, vehicle: int, until: int, transaction: Transaction) -> tuple[int, bool]:
        changes = Changeset(self._database, vehicle, transaction)
        await changes.directory.load()
        waiting = _waiting(changes.directory, until)
        weights = np.cumsum([weight + WEIGHT_PER_CHANNEL for _, weight in waiting])
        taken = max(1, int(np.searchsorted(weights, self._weight)))
        count = await changes.settle([name for name, _ in waiting[:taken]])
        if is_done := taken >= len(waiting):
            await journal.keep_unread(changes, until)
            await changes.directory.drop_head(until)
        await changes.save(self._clock_us())
        await self._merger.note(changes)
        return count, is_done


def _waiting(directory: Directory, until: int) -> list[tuple[str, int]]:
    """The channels whose samples up to that commit are not all in rows, with their weights."""
    piece = directory.head.whole()
    samples = piece.samples
    settled = np.array([directory[name].settled for name in samples.names], np.int64)
    is_waiting = piece.seq > settled[samples.chn]
    weights = np.bincount(samples.chn[is_waiting], minlength=len(settled)).tolist()
    due = np.unique(samples.chn[is_waiting & (piece.seq <= until)]).tolist()
    # A transaction rewrites the pages of its channels, so those of one page go together.
    return sorted(((samples.names[n], weights[n]) for n in due), key=lambda each: page_of(each[0]))
