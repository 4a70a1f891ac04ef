"""Unfinished files in the database, so that a restart or another replica goes on with them."""

from collections.abc import AsyncIterator, Collection, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import ValidationError
from pymongo import DeleteMany, ReplaceOne

from downrange_catalog.layout import KEPT_FOR, expiry, under
from downrange_catalog.passes.receipts import Receipts
from downrange_catalog.receiver.assembly import Assembly, Stream
from downrange_formats.fprime.packets import Data
from downrange_formats.times import now_us
from downrange_runtime.database import Database, Document
from downrange_runtime.logs import get_logger
from downrange_runtime.validation import M

PIECE_BYTES = 2**20

log = get_logger(__name__)


class Transfers:
    def __init__(self, database: Database) -> None:
        self._database, self.receipts = database, Receipts(database)

    async def assemblies(self, ids: Collection[str]) -> dict[str, Assembly]:
        found = await self._load("transfers", Assembly, {"_id": {"$in": list(ids)}}) if ids else []
        return {each.id: each for each in found}

    async def streams(self, vehicles: Collection[int]) -> dict[int, Stream]:
        wanted = {"_id": {"$in": list(vehicles)}}
        found = await self._load("streams", Stream, wanted) if vehicles else []
        for each in found:
            each.abandon(before=now_us() - KEPT_FOR // timedelta(microseconds=1))
        return {each.vehicle: each for each in found}

    async def unfinished(self, vehicle: int) -> list[Assembly]:
        streams = await self.streams([vehicle])
        named = await self._load("transfers", Assembly, under(vehicle) | {"unfinished": True})
        return [each for stream in streams.values() for each in stream.unfinished] + named

    async def exists(self, transfer: str) -> bool:
        # Look in `transfers` last, because a refused file moves there from its stream.
        vehicle = int(transfer.partition("/")[0])
        stream = (await self.streams([vehicle])).get(vehicle)
        if stream and any(each.id == transfer for each in stream.unfinished):
            return True
        return await self._database["transfers"].find_one({"_id": transfer}, {"_id": 1}) is not None

    async def date_streams(self) -> None:
        """Give a time to the unfinished files that have none, so that they can expire."""
        streams = self._database["streams"]
        async for found in streams.find():
            stream = _parse("streams", Stream, found)
            if stream and (undated := [each for each in stream.unfinished if each.heard is None]):
                for each in undated:
                    each.heard = now_us()
                # Matching the whole document skips a stream that the receiver has just rewritten.
                await streams.replace_one(found, _dump(stream))

    async def held(self) -> list[Assembly]:
        return await self._load("transfers", Assembly, {"held": True})

    async def pieces(self, assembly: Assembly) -> AsyncIterator[Data]:
        """In the order of arrival, so that a later one overwrites an earlier."""
        if assembly.pieces:
            saved = {"_id": {"$gte": _piece(assembly, 0), "$lt": _piece(assembly, assembly.pieces)}}
            async for each in self._database["pieces"].find(saved).sort("_id").batch_size(8):
                offset, content = each.get("offset"), each.get("content")
                # Skip a damaged piece. The file then fails its checksum.
                if isinstance(offset, int) and offset >= 0 and isinstance(content, bytes):
                    yield Data(offset, content)
        for each in assembly.unsaved:
            yield each

    async def save(
        self, touched: Collection[Assembly], own: Collection[Assembly], streams: Collection[Stream]
    ) -> None:
        """`own` have a document each. The order of writes keeps every listed piece in existence."""
        added: list[Any] = []
        dropped: list[Any] = []
        for each in touched:
            if each.is_stored:
                dropped += [DeleteMany(under(each.id))] if each.pieces else []
                each.pieces = 0
                continue
            for offset, content in _joined(each.unsaved):
                piece = {"offset": offset, "content": content, "written": datetime.now(UTC)}
                added.append(ReplaceOne({"_id": _piece(each, each.pieces)}, piece, upsert=True))
                each.pieces += 1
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
        found = await self._database[name].find(query).to_list(None)
        return [state for each in found if (state := _parse(name, model, each))]


def _parse(name: str, model: type[M], document: Document) -> M | None:
    try:
        return model.model_validate_json(str(document.get("state")))
    except ValidationError:
        log.warning("transfer_unreadable", collection=name, id=document["_id"])
        return None


def _dump(state: Assembly | Stream) -> Document:
    # As JSON, because BSON has no unsigned 64-bit integer.
    document: Document = {"state": state.model_dump_json(exclude_defaults=True)}
    if not isinstance(state, Assembly):
        return document
    marks = {"held": state.held, "unfinished": state.result is None}
    return document | {name: True for name, is_so in marks.items() if is_so}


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
