"""What a vehicle's catalog keeps in the database: the spec's state file."""

import asyncio
import uuid
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import BaseModel, Field, StrictBool, TypeAdapter, ValidationError
from pymongo import DeleteOne, ReplaceOne
from typing_extensions import TypedDict

from downrange.catalog_messages import PAGE, Progress, Start, Unsigned
from downrange_catalog.layout import expiry, under
from downrange_catalog.passes.ledger import Ledger
from downrange_catalog.sender.order import Mark
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError, UnavailableError
from downrange_runtime.validation import M


class Standing(BaseModel):
    built: StrictBool
    generation: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    """New with each clear, so that the receiver never mistakes a new transfer for an old one."""
    running: str | None
    paused: str | None = None


class Journal(BaseModel):
    options: Start
    progress: Progress
    ledger: Ledger | None = None
    """Only a pass has one."""
    paused_at: int | None = None
    """When a full quota paused it, if it is to resume."""


class _StoredMark(TypedDict):
    sent: StrictBool
    sent_bytes: Annotated[int, Field(ge=0)]
    priority: Unsigned | None


_MARK = TypeAdapter(_StoredMark)


class DeposedError(UnavailableError):
    """Another replica has taken the vehicle over."""


class VehicleState:
    """Every write names its owner, so a replica that has been replaced can change nothing.

    This is fencing, not a lease. The broker chooses the active replica, which claims at once.
    """

    def __init__(self, database: Database, vehicle: int, owner: str) -> None:
        self._database, self._vehicle, self._owner = database, vehicle, owner
        self._vehicles = database["vehicles"]
        self._mine = {"_id": vehicle, "owner": owner}
        self._saving = asyncio.Lock()

    async def is_mine(self) -> bool:
        return await self._vehicles.find_one(self._mine, {"_id": 1}) is not None

    async def claim(self) -> Standing | None:
        # A plain write would wait for a killed owner's open transaction. A transaction ends it.
        found = await self._database.transaction(
            lambda session: self._vehicles.find_one_and_update(
                {"_id": self._vehicle}, {"$set": {"owner": self._owner}}, session=session
            )
        )
        return found and self._parse(Standing, found)

    async def reset(self) -> Standing:
        standing = Standing(built=False, generation=uuid.uuid4().hex, running=None)
        # This goes first, so that a crash halfway leaves a catalog that must be built.
        document = standing.model_dump() | {"owner": self._owner}
        await self._vehicles.replace_one({"_id": self._vehicle}, document, upsert=True)
        await self._database["marks"].delete_many(under(self._vehicle))
        return standing

    async def marks(self) -> dict[str, Mark]:
        marks = {}
        cursor = self._database["marks"].find(under(self._vehicle))
        while documents := await cursor.to_list(10_000):
            for each in documents:
                try:
                    marks[each["_id"].partition("/")[2]] = Mark(**_MARK.validate_python(each))
                except ValidationError as error:
                    raise self._unreadable(error) from None
        return marks

    async def save(
        self,
        marks: Mapping[str, Mark | None],
        journal: Journal | None = None,
        delivered: Sequence[str] = (),
        counted: Mapping[str, Mark] | None = None,
    ) -> None:
        """In one transaction. `delivered` are the last files that the journal counts.

        `counted` has the marks as they stood when the journal was taken, so that the two agree on
        what was sent.
        """
        standing: Document = {"built": True}
        entries: dict[str, Document] = {}
        if journal:
            progress = journal.progress
            standing["running"] = None if progress.ending else progress.transmission
            standing["paused"] = progress.transmission if journal.paused_at else None
            key, first = self._key(progress.transmission), progress.products - len(delivered)
            # As JSON, because BSON has no unsigned 64-bit integer.
            entries["transmissions"] = {"_id": key, "journal": journal.model_dump_json()}
            entries["transmissions"] |= {} if journal.paused_at else expiry()
            if delivered:
                last = f"{key}/{progress.products:012d}"
                entries["deliveries"] = {"_id": last, "first": first, "files": list(delivered)}

        async def write(session: Session) -> None:
            change = {"$set": standing, "$inc": {"writes": 1}}
            result = await self._vehicles.update_one(self._mine, change, session=session)
            if not result.matched_count:
                raise DeposedError(f"Another replica has taken over vehicle {self._vehicle}.")
            writes = [
                self._write_mark(key, mark, (counted or {}).get(key)) for key, mark in marks.items()
            ]
            if writes:
                await self._database["marks"].bulk_write(writes, ordered=False, session=session)
            for name, entry in entries.items():
                await self._database[name].replace_one(
                    {"_id": entry["_id"]}, entry, upsert=True, session=session
                )

        # Marks are read under the lock, so that an older value never overwrites a newer one.
        async with self._saving:
            await self._database.transaction(write)

    async def journal(self, transmission: str) -> Journal | None:
        found = await self._database["transmissions"].find_one({"_id": self._key(transmission)})
        return found and self._parse(Journal, str(found.get("journal")))

    async def forget(self, transmission: str) -> None:
        """Clear what an expired transmission of this name has left."""
        await self._database["deliveries"].delete_many(under(self._key(transmission)))

    async def delivered(self, transmission: str, skip: int) -> list[str]:
        key = self._key(transmission)
        later = {"_id": {"$gt": f"{key}/{skip:012d}", "$lt": f"{key}0"}}
        files: list[str] = []
        async for each in self._database["deliveries"].find(later).sort("_id"):
            files += each["files"][max(skip + len(files) - each["first"], 0) :]
            if len(files) >= PAGE:
                break
        return files

    def _key(self, name: str) -> str:
        return f"{self._vehicle}/{name}"

    def _write_mark(
        self, key: str, mark: Mark | None, counted: Mark | None
    ) -> DeleteOne | ReplaceOne[Document]:
        if mark is None:
            return DeleteOne({"_id": self._key(key)})
        priority = None if mark.priority is None else str(mark.priority)
        mark = counted or mark
        document = {"sent": mark.sent, "sent_bytes": mark.sent_bytes, "priority": priority}
        return ReplaceOne({"_id": self._key(key)}, document, upsert=True)

    def _parse(self, model: type[M], stored: Document | str) -> M:
        try:
            if isinstance(stored, str):
                return model.model_validate_json(stored)
            return model.model_validate(stored)
        except ValidationError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: ValidationError) -> RefusedError:
        finding = error.errors()[0]
        return RefusedError(
            f"The downlink state of vehicle {self._vehicle} cannot be read "
            f"({'.'.join(map(str, finding['loc'])) or 'journal'}: {finding['msg']}). "
            "`catalog clear` discards it; then build again.",
            code="state_unreadable",
        )
