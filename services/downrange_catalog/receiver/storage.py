"""Unfinished files in the database, so that a restart or another replica goes on with them."""

from collections.abc import AsyncIterator, Collection, Iterator
from typing import Any

from pydantic import ValidationError
from pymongo import DeleteMany, ReplaceOne, UpdateMany

from downrange_catalog.layout import expiry, under
from downrange_catalog.receiver.assembly import Assembly, Stream
from downrange_formats.fprime.packets import Data
from downrange_runtime.database import Database, Document
from downrange_runtime.logs import get_logger
from downrange_runtime.validation import M

PIECE_BYTES = 2**20

log = get_logger(__name__)


class Transfers:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def assemblies(self, ids: Collection[str]) -> dict[str, Assembly]:
        found = await self._load("transfers", Assembly, {"_id": {"$in": list(ids)}}) if ids else []
        return {each.id: each for each in found}

    async def streams(self, vehicles: Collection[int]) -> dict[int, Stream]:
        wanted = {"_id": {"$in": list(vehicles)}}
        found = await self._load("streams", Stream, wanted) if vehicles else []
        return {each.vehicle: each for each in found}

    async def held(self) -> list[Assembly]:
        return await self._load("transfers", Assembly, {"held": True})

    async def pieces(self, assembly: Assembly) -> AsyncIterator[Data]:
        """In the order of arrival, so that a later one overwrites an earlier."""
        if assembly.pieces:
            saved = {"_id": {"$gte": _piece(assembly, 0), "$lt": _piece(assembly, assembly.pieces)}}
            async for each in self._database["pieces"].find(saved).sort("_id").batch_size(8):
                offset, content = each.get("offset"), each.get("content")
                # One that is damaged shows in the checksum.
                if isinstance(offset, int) and offset >= 0 and isinstance(content, bytes):
                    yield Data(offset, content)
        for each in assembly.unsaved:
            yield each

    async def save(
        self, touched: Collection[Assembly], own: Collection[Assembly], streams: Collection[Stream]
    ) -> None:
        """`own` get a document each. Bytes go before any claim to them, and are dropped after."""
        added: list[Any] = []
        dropped: list[Any] = []
        for each in touched:
            if each.is_stored:
                dropped += [DeleteMany(under(each.id))] if each.pieces else []
                each.pieces = 0
                continue
            for offset, content in _joined(each.unsaved):
                piece = {"offset": offset, "content": content} | expiry()
                added.append(ReplaceOne({"_id": _piece(each, each.pieces)}, piece, upsert=True))
                each.pieces += 1
            if each.held:
                added.append(UpdateMany(under(each.id), {"$unset": {"expires": 1}}))
        transfers = [
            _replace(each.id, _dump(each) | ({} if each.held else expiry())) for each in own
        ]
        for name, writes in (
            ("pieces", added),
            ("transfers", transfers),
            ("streams", [_replace(each.vehicle, _dump(each)) for each in streams]),
            ("pieces", dropped),
        ):
            if writes:
                await self._database[name].bulk_write(writes)

    async def _load(self, name: str, model: type[M], query: Document) -> list[M]:
        found = []
        for each in await self._database[name].find(query).to_list(None):
            try:
                found.append(model.model_validate_json(str(each.get("state"))))
            except ValidationError:
                log.warning("transfer_unreadable", collection=name, id=each["_id"])
        return found


def _dump(state: Assembly | Stream) -> Document:
    # As JSON, because BSON has no unsigned 64-bit integer.
    document: Document = {"state": state.model_dump_json(exclude_defaults=True)}
    return document | ({"held": True} if isinstance(state, Assembly) and state.held else {})


def _replace(key: object, document: Document) -> ReplaceOne[Document]:
    return ReplaceOne({"_id": key}, document, upsert=True)


def _piece(assembly: Assembly, number: int) -> str:
    return f"{assembly.id}/{number:010d}"


def _joined(packets: list[Data]) -> Iterator[Data]:
    begin = end = 0
    run: list[bytes] = []
    for offset, content in packets:
        if run and (offset != end or end - begin >= PIECE_BYTES):
            yield Data(begin, b"".join(run))
            run = []
        begin, end = begin if run else offset, offset + len(content)
        run.append(content)
    if run:
        yield Data(begin, b"".join(run))
