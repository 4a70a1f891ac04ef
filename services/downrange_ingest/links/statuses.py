"""Keeping what links report, and announcing when one gains or loses its connection.

A link has no database, and a station's account cannot publish events, so both are done here.
"""

from collections.abc import Iterator

from downrange.link_messages import SILENT_US, ForgetLink, LinkProfile, LinkReport, LinkStatus
from downrange_formats.errors import quote
from downrange_formats.fprime.decoder import FprimeDecoder
from downrange_formats.times import now_us
from downrange_ingest.links.history import CommandHistory, Emit
from downrange_ingest.storage.definitions import Definitions
from downrange_runtime.consumer import Outcome
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.topology import LINKS, Message, Queue
from downrange_runtime.validation import validate
from downrange_telemetry.links import status_of

REPORTS = Queue("downrange.ingest.links", LINKS, ("#",), single_active=True, lossy=True)
KEPT_US = 30 * 86_400 * 10**6
MOST_LINKS = 100


def changes(before: LinkStatus | None, after: LinkStatus) -> Iterator[str]:
    """The events between two statuses. A connection may have come and gone in between."""
    was_connected = bool(before and before.connected)
    counted = before.connections if before and before.instance == after.instance else 0
    if after.connections > counted:
        yield from ["link.disconnected"] * was_connected + ["link.connected"]
        was_connected = True
    if after.connected != was_connected:
        yield "link.connected" if after.connected else "link.disconnected"


class LinkStatuses:
    def __init__(
        self, database: Database, definitions: Definitions, history: CommandHistory, emit: Emit
    ) -> None:
        self._links, self._definitions = database["links"], definitions
        self._history, self._emit = history, emit
        self._started = now_us()

    async def __call__(self, messages: list[Message]) -> list[Outcome]:
        [message] = messages
        report, key = validate(LinkReport, message.body, "a link's report"), message.routing_key
        # The broker holds a station's account to its vehicles by the routing key alone.
        if not (key.isascii() and key.isdigit() and len(key) <= 10):
            raise RefusedError(f"the routing key {quote(key)} is not a vehicle", code="invalid")
        if report.status and report.status.vehicle != int(key):
            raise RefusedError("the status is of another vehicle than its key", code="invalid")
        if report.command:
            await self._history.note_uplinked(int(key), report.command)
        if not report.status:
            return [{}]
        await self._keep(report.status)
        return [(await self._profile(int(key))).model_dump()]

    async def forget(self, request: ForgetLink) -> None:
        key = {"veh": request.vehicle, "name": request.name}
        found = await self._links.find_one(key)
        if not found:
            cause = f"Vehicle {request.vehicle} has no link {request.name}."
            raise RefusedError(cause, code="not_found")
        if status_of(found, now_us()).running:
            raise RefusedError(f"{request.name} is running. Stop it first.", code="conflict")
        await self._links.delete_one(key)

    async def sweep(self) -> None:
        """Announce the links that have gone silent, and forget those that are long gone."""
        # While no replica of ingest ran, no link could be heard.
        if (now := now_us()) - self._started < SILENT_US:
            return
        running, old = {"status.running": True}, {"heard": {"$lt": now - KEPT_US}}
        query = {"heard": {"$lte": now - SILENT_US}, "$or": [running, old]}
        for found in await self._links.find(query).to_list(None):
            unchanged = {key: found[key] for key in ("veh", "name", "heard")}
            await self._announce(found, status := status_of(found, now))
            await self._links.update_one(unchanged, {"$set": {"status": status.model_dump()}})
            await self._links.delete_one({"$and": [unchanged, old]})

    async def _keep(self, status: LinkStatus) -> None:
        key = {"veh": status.vehicle, "name": status.name}
        before = await self._links.find_one(key)
        if not before and await self._links.count_documents({"veh": status.vehicle}) >= MOST_LINKS:
            raise RefusedError(
                f"vehicle {status.vehicle} has {MOST_LINKS} links, which is the limit; "
                "see `downrange link forget`",
                code="too_large",
            )
        # The events come first, so that a crash repeats them and does not lose them.
        await self._announce(before, status)
        heard = {"status": status.model_dump(), "heard": now_us()}
        await self._links.update_one(key, {"$set": heard}, upsert=True)

    async def _announce(self, before: Document | None, status: LinkStatus) -> None:
        last = LinkStatus.model_validate(before["status"]) if before else None
        for place, kind in enumerate(changes(last, status)):
            name = f"{status.instance}/{status.time}/{place}/{kind}"
            connected = {"connected": kind == "link.connected"}
            await self._emit(kind, status.model_copy(update=connected), name)

    async def _profile(self, vehicle: int) -> LinkProfile:
        decoder = await self._definitions.decoder(vehicle)
        if not isinstance(decoder, FprimeDecoder):
            return LinkProfile(definition="xtce", file_apid=None) if decoder else LinkProfile()
        wire = decoder.wire
        return LinkProfile(
            definition="fprime",
            frame_bytes=wire.frame_bytes,
            spacecraft=wire.spacecraft,
            file_apid=wire.file_apid,
            descriptor_bytes=wire.descriptor,
        )
