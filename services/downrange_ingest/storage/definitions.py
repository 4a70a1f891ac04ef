"""Each vehicle's definition, its other versions, and the count of packets that it did not decode.

A definition is an XTCE or an F Prime dictionary. The field `xtce` holds either.
"""

import asyncio
import base64
import hashlib
from collections.abc import Mapping
from typing import Any

from downrange.mending_messages import OfDefinition, OfVehicle
from downrange.messages import RegisterXtce
from downrange_formats.definitions import AnyDecoder, load_decoder, packed, plain
from downrange_formats.fprime.decoder import FprimeDecoder
from downrange_formats.packet_frames import definition_version
from downrange_formats.times import now_us
from downrange_formats.xtce import DecodeOptions
from downrange_ingest.storage.transactions import VehicleTransactions
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError


class Definitions:
    def __init__(self, database: Database, transactions: VehicleTransactions) -> None:
        self._transactions = transactions
        self._collection, self._versions = database["definitions"], database["definition_versions"]
        self._decoders: dict[int, tuple[str, AnyDecoder]] = {}

    async def register(self, request: RegisterXtce) -> dict[str, Any]:
        options = request.options.model_dump()
        decoder = await asyncio.to_thread(_decoder, request.xtce, options)
        key, xtce = {"veh": request.vehicle}, await asyncio.to_thread(packed, request.xtce)
        # One that an older release registered has no version, and has not been kept yet.
        if old := await self._collection.find_one(key | {"version": None}):
            await self._keep(request.vehicle, old["xtce"], old["options"])
        version = await self._keep(request.vehicle, xtce, options)
        digest = hashlib.sha256(xtce + request.options.model_dump_json().encode()).hexdigest()
        fields = {"xtce": xtce, "options": options, "digest": digest, "version": version}
        await self._collection.update_one(key, {"$set": fields | {"counts": {}}}, upsert=True)
        await self._transactions.outdate(request.vehicle)
        self._decoders[request.vehicle] = digest, decoder
        answer: dict[str, Any] = {"containers": decoder.containers, "channels": decoder.channels}
        if isinstance(decoder, FprimeDecoder):
            answer["events"] = len(decoder.meanings.events)
            answer["commands"] = len(decoder.commands.by_name)
            if decoder.limits.warnings:
                answer["warnings"] = decoder.limits.warnings
        else:
            answer |= {"clocks": decoder.clocks, "left_out": decoder.left_out}
            answer["warnings"] = decoder.warnings + decoder.limits.warnings
        return answer

    async def keep(self, request: RegisterXtce) -> dict[str, Any]:
        """Add it to the vehicle's versions, without making it the one that decodes."""
        options = request.options.model_dump()
        return {"version": await self._keep(request.vehicle, request.xtce, options)}

    async def versions(self, request: OfVehicle) -> dict[str, Any]:
        current, key = await self.current(request.vehicle), {"veh": request.vehicle}
        found = await self._versions.find(key, {"xtce": 0}).sort("at").to_list(None)
        return {"definitions": [_described(each, current) for each in found]}

    async def version(self, request: OfDefinition) -> dict[str, Any]:
        current, found = await self.current(request.vehicle), await self._find(request)
        return _described(found, current) | {"xtce": base64.b64encode(found["xtce"]).decode()}

    async def go_back(self, request: OfDefinition) -> dict[str, Any]:
        found = await self._find(request)
        xtce, options = base64.b64encode(found["xtce"]), found["options"]
        return await self.register(
            RegisterXtce(vehicle=request.vehicle, xtce=xtce, options=options)
        )

    async def current(self, vehicle: int) -> str | None:
        """The version that decodes. One that an older release registered is kept now."""
        found = await self._collection.find_one({"veh": vehicle}, {"version": 1})
        if found and not found.get("version"):
            old = await self._collection.find_one({"veh": vehicle})
            return old and await self._keep(vehicle, old["xtce"], old["options"])
        return str(found["version"]) if found else None

    async def decoder_of(self, vehicle: int, version: str) -> "AnyDecoder | None":
        found = await self._versions.find_one({"veh": vehicle, "version": version})
        return await asyncio.to_thread(_decoder, found["xtce"], found["options"]) if found else None

    async def _find(self, request: OfDefinition) -> dict[str, Any]:
        found = await self._versions.find_one({"veh": request.vehicle, "version": request.version})
        if not found:
            raise RefusedError(
                f"Vehicle {request.vehicle} has no definition {request.version}. "
                "`downrange telemetry definitions` lists those that it has.",
                code="not_found",
            )
        return dict(found)

    async def _keep(self, vehicle: int, xtce: bytes, options: Mapping[str, Any]) -> str:
        version = await asyncio.to_thread(lambda: definition_version(plain(xtce), options))
        kept = {"xtce": await asyncio.to_thread(packed, xtce), "options": options, "at": now_us()}
        key = {"veh": vehicle, "version": version}
        await self._versions.update_one(key, {"$setOnInsert": kept}, upsert=True)
        return version

    async def decoder(self, vehicle: int) -> "AnyDecoder | None":
        """Asks the database each time, because another replica may have taken a new one."""
        # Taken first, so that a registration after our look outdates it.
        known = self._transactions.known(vehicle)
        digest, decoder = self._decoders.get(vehicle, ("", None))
        now = await self._collection.find_one({"veh": vehicle}, {"digest": 1})
        if not now:
            # The vehicle may have been deleted.
            decoder = None
            self._decoders.pop(vehicle, None)
        elif now["digest"] != digest and (
            found := await self._collection.find_one({"veh": vehicle})
        ):
            decoder = await asyncio.to_thread(_decoder, found["xtce"], found["options"])
            self._decoders[vehicle] = found["digest"], decoder
        if known:
            known.decoder = decoder
        return decoder

    async def counted(self, vehicle: int) -> set[str]:
        """The kinds of trouble that have come up under this definition."""
        found = await self._collection.find_one({"veh": vehicle}, {"counts": 1})
        return set(found["counts"] if found else ())

    async def count(self, vehicle: int, troubles: Mapping[str, int]) -> None:
        await self._collection.update_one(
            {"veh": vehicle},
            {"$inc": {f"counts.{kind}": count for kind, count in troubles.items()}},
        )


def _described(found: Mapping[str, Any], current: str | None) -> dict[str, Any]:
    said = {key: found[key] for key in ("version", "at", "options")}
    return said | {"current": found["version"] == current}


def _decoder(xtce: bytes, options: Mapping[str, Any]) -> AnyDecoder:
    return load_decoder(xtce, DecodeOptions(**options))
