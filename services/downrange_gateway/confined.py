"""Commands on behalf of a token that is limited to some vehicles.

A command passes if its request has a `vehicle` that is the token's. One that has none is refused,
unless it has a rule here. So a new command is closed to such tokens until somebody opens it.
"""

import hashlib
from typing import Any, Self

from pydantic import BaseModel

from downrange import store_messages as store
from downrange.commands import backfiller, catalog, planner, quota
from downrange.pass_messages import Locate
from downrange_formats.errors import quote
from downrange_gateway.backfiller import find_own
from downrange_gateway.rights import Bearer
from downrange_runtime.commands import Caller, Command, R
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry.archive import manifest

# These tell nothing of any vehicle, or their answer is filtered.
_HARMLESS = {each.name for each in (catalog.PING, catalog.VEHICLES, planner.UPLOAD, quota.SETTLE)}
_PATHS = {
    quota.MKDIR.name: ("path",),
    quota.LINK.name: ("path", "target"),
    quota.DELETE.name: ("path",),
    quota.MOVE.name: ("source", "to"),
    quota.COPY.name: ("source", "to"),
    quota.SET.name: ("path",),
}
_BY_ID = {backfiller.CANCEL_JOB.name: "job", backfiller.STEER_REPLAY.name: "replay"}


class Callers:
    """Gives each bearer the way to the services that keeps to its vehicles."""

    def __init__(self, requester: Requester, archive: Database) -> None:
        self._requester, self._archive = requester, archive

    @classmethod
    async def open(cls, service: Service, requester: Requester) -> Self:
        return cls(requester, await service.readable(manifest.DATABASE, manifest.FORMAT_VERSION))

    def of(self, who: Bearer) -> Caller:
        return _Confined(who, self._requester, self._archive) if who.is_limited else self._requester


class _Confined(Caller):
    def __init__(self, who: Bearer, requester: Requester, archive: Database) -> None:
        self._who, self._requester, self._archive = who, requester, archive

    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        if isinstance(request, Locate) and request.vehicle is None:
            return await self._locate(request.file)
        await self._check(command.name, request)
        answer = await self._requester.send(command, self._with_own_id(command, request))
        if command.name == catalog.VEHICLES.name:
            answer["vehicles"] = list(filter(self._who.sees, answer["vehicles"]))
        elif command.name == planner.UPLOAD.name:
            answer["id"] = dict(request)["id"]
        # A request that repeats the id of another vehicle's job or replay is answered with that.
        if answer.get("vehicle") is not None and not self._who.sees(answer["vehicle"]):
            raise RefusedError("That id cannot be used. Choose another, or none.", code="conflict")
        return answer

    async def _check(self, name: str, request: BaseModel) -> None:
        if name in _PATHS:
            for field in _PATHS[name]:
                self._who.require_path(getattr(request, field))
        elif kind := _BY_ID.get(name):
            await find_own(self._archive, self._who, kind, getattr(request, kind))
        elif name not in _HARMLESS:
            self._who.require_vehicle(getattr(request, "vehicle", None))

    def _with_own_id(self, command: Command[R, Any], request: R) -> R:
        """A repeated id gets the first answer again, which must never be somebody else's."""
        has_id = isinstance(request, store.Change) or command.service == "planner"
        if not has_id or "id" not in (fields := dict(request)):
            return request
        whose = repr((self._who.name, sorted(self._who.vehicles or ()), fields["id"]))
        return request.model_copy(update={"id": hashlib.sha256(whose.encode()).hexdigest()})

    async def _locate(self, file: str) -> dict[str, Any]:
        found, missing = {}, None
        for vehicle in sorted(self._who.vehicles or ()):
            try:
                request = Locate(file=file, vehicle=vehicle)
                found[vehicle] = await self._requester.send(catalog.LOCATE, request)
            except RefusedError as error:
                if error.code != "not_found":
                    raise
                missing = error
        if len(found) > 1:
            vehicles = ", ".join(map(str, found))
            raise RefusedError(
                f"The vehicles {vehicles} each have a {quote(file, 300)}. Name one.",
                code="ambiguous",
            )
        if missing and not found:
            raise missing
        return found.popitem()[1]
