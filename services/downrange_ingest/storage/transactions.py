"""Transactions on one vehicle's data, and what this process remembers from one to the next.

Each raises the vehicle's revision. So two cannot overlap, and while no other process has raised
it, what the last one read and wrote need not be read again.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from typing import TypeVar
from weakref import WeakValueDictionary

from pymongo import ReturnDocument

from downrange_formats.definitions import AnyDecoder
from downrange_ingest.storage.shared_commits import SharedCommits
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.leases import Leases
from downrange_runtime.writes import Write
from downrange_telemetry.channels import Directory
from downrange_telemetry.recent import Recent

T = TypeVar("T")
_CLAIM_S = 2
_NEXT_REVISION = {"$inc": {"revision": 1}}
# A new vehicle has no rows from before buckets were marked for merging.
_IF_NEW = {"$setOnInsert": {"marked": True}}
_KEPT_BYTES = 128 * 2**20


@dataclass(slots=True, eq=False)
class Known:
    """What is stored of a vehicle at one revision. Work that changes it must write that too."""

    revision: int
    directory: Directory
    intervals: dict[int, Document] = field(default_factory=dict)
    """Those that the last commit of samples changed."""
    newest_packets: dict[int, int] = field(default_factory=dict)
    """For the intervals of the last live packets, a time that no logged packet is past."""
    decoder: "AnyDecoder | None" = None
    """Registering another one outdates all of this."""


@dataclass(frozen=True, slots=True)
class Transaction:
    session: Session
    known: Known


class VehicleTransactions:
    def __init__(self, database: Database) -> None:
        self._database = database
        # These are for fairness alone: a busy writer would else shut out the others.
        self._claims = Leases(database["turns"], _CLAIM_S)
        self._locks: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        self._known: Recent[Known] = Recent(_KEPT_BYTES)
        self._shared = SharedCommits(database)

    def known(self, vehicle: int) -> Known | None:
        """If this process has written to it lately. Another may have since."""
        return self._known.get(vehicle)

    async def directory(self, vehicle: int, names: Collection[str] | None) -> Directory:
        """For a look at these channels, or at all, outside a transaction."""
        if (known := self.known(vehicle)) and known.directory.has_loaded(names):
            found = await self._database["vehicles"].find_one({"veh": vehicle}, {"revision": 1})
            if found and found["revision"] == known.revision:
                return known.directory
        directory = Directory(self._database, vehicle)
        await directory.load(names)
        return directory

    async def run(self, vehicle: int, work: Callable[[Transaction], Awaitable[T]]) -> T:
        """Writers of one process queue. One that loses to another process claims to be next."""
        attempts = 0

        async def attempt(session: Session) -> tuple[T, Known]:
            nonlocal attempts
            attempts += 1
            if attempts > 1:
                # The attempt before may have changed it halfway.
                self._known.drop(vehicle)
                await self._claims.acquire(vehicle)
            while await self._claims.is_held_by_another(vehicle):
                await asyncio.sleep(0.02)
            known = await self._begin(vehicle, session)
            if attempts > 1:
                await self._claims.release(vehicle)
            return await work(Transaction(session, known)), known

        async with self._locks.setdefault(vehicle, asyncio.Lock()):
            try:
                result, known = await self._database.transaction(attempt)
            except BaseException:
                self._known.drop(vehicle)
                raise
            self._known.put(vehicle, known, known.directory.size)
            return result

    async def run_unread(
        self,
        vehicle: int,
        plan: Callable[[Known, int], tuple[T, list[Write]] | None],
        may_wait: bool,
    ) -> T | None:
        """Commit writes that follow from what is known alone, along with other vehicles'.

        `plan` is also given the commit's revision. If it declines, it must have changed nothing.
        None means that nothing was written, as when another process has written meanwhile.
        """
        async with self._locks.setdefault(vehicle, asyncio.Lock()):
            if not (known := self.known(vehicle)):
                return None
            is_sound = False
            try:
                if not (planned := plan(known, known.revision + 1)):
                    is_sound = True
                    return None
                unchanged = {"veh": vehicle, "revision": known.revision}
                known.revision += 1
                guard = Write("vehicles", _NEXT_REVISION, unchanged)
                is_sound = await self._shared.commit(vehicle, [guard, *planned[1]], may_wait)
                return planned[0] if is_sound else None
            finally:
                if is_sound:
                    self._known.put(vehicle, known, known.directory.size)
                else:
                    self._known.drop(vehicle)

    async def outdate(self, vehicle: int) -> None:
        """After a registration: every process forgets what it knows, and the journal says when."""
        key = {"veh": vehicle}

        async def note(seq: int, session: Session | None) -> None:
            found = await self._database["definitions"].find_one(
                key, {"version": 1}, session=session
            )
            entry = {"$set": {"definition": found and found.get("version")}}
            await self._database["journal"].update_one(
                key | {"seq": seq}, entry, upsert=True, session=session
            )

        if await self._database["vehicles"].find_one(key, {"_id": 1}):
            await self.run(vehicle, lambda it: note(it.known.revision, it.session))
            self._known.drop(vehicle)
        else:
            await note(0, None)

    async def _begin(self, vehicle: int, session: Session) -> Known:
        found = await self._database["vehicles"].find_one_and_update(
            {"veh": vehicle},
            _NEXT_REVISION | _IF_NEW,
            upsert=True,
            return_document=ReturnDocument.AFTER,
            session=session,
        )
        known = self.known(vehicle)
        if not known or known.revision != found["revision"] - 1:
            known = Known(0, Directory(self._database, vehicle))
        known.revision, known.directory.session = found["revision"], session
        return known
