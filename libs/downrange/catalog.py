"""`client.catalog`: build a vehicle's catalog of data products, and downlink it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Any, Protocol, cast
from urllib.parse import quote

from pydantic import BaseModel

from downrange import catalog_messages as messages
from downrange.pass_messages import MOST_PASSES, Backlog, ListPasses, Locate
from downrange_runtime.errors import UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.validation import Strict, validate

if TYPE_CHECKING:
    from downrange.client import Client

Answer = dict[str, Any]
OnProgress = Callable[[Answer], None]

BUILD_TIMEOUT_S = 900
_TIMEOUT_S = 60
_FOLLOW_ATTEMPTS = 5


class _Connected(Protocol):
    @property
    def requester(self) -> Requester: ...


class Catalog:
    """`filters` are `ids`, `max_priority`, `begin` and `end`. See `docs/catalog.md`."""

    def __init__(self, client: _Connected) -> None:
        self._client = client

    async def ping(self, key: int = 0) -> Answer:
        return await self._ask("ping", messages.Ping, key=key)

    async def build(self, vehicle: int) -> Answer:
        return await self._ask("build", messages.ForVehicle, BUILD_TIMEOUT_S, vehicle=vehicle)

    async def status(self, vehicle: int) -> Answer:
        return await self._ask("status", messages.ForVehicle, vehicle=vehicle)

    async def clear(self, vehicle: int) -> Answer:
        """Forget the catalog, what was sent and changed priorities. No file is touched."""
        return await self._ask("clear", messages.ForVehicle, vehicle=vehicle)

    async def products(self, vehicle: int, **filters: Any) -> AsyncIterator[list[Answer]]:
        """The products in downlink order, a page at a time."""
        async for page in self._pages("list", messages.ListProducts, vehicle=vehicle, **filters):
            yield page["products"]

    async def rejected(self, vehicle: int) -> list[Answer]:
        pages = self._pages("rejected", messages.ListRejected, vehicle=vehicle)
        return [each async for page in pages for each in page["rejected"]]

    async def list(self, vehicle: int, **filters: Any) -> Answer:
        products = [each async for page in self.products(vehicle, **filters) for each in page]
        return {"products": products, "rejected": await self.rejected(vehicle)}

    async def start(
        self,
        vehicle: int,
        *,
        wait: bool = False,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> Answer:
        """`options` are the filters, `max_bytes`, `rate`, `remain_active` and `resume`."""
        options = {"resume": not wait} | options
        started = await self._ask("start", messages.Start, vehicle=vehicle, **options)
        return await self.wait(vehicle, started["transmission"], on_progress) if wait else started

    async def wait(
        self, vehicle: int, transmission: str, on_progress: OnProgress | None = None
    ) -> Answer:
        """A transmission's last progress, with the files that it has `sent`, in order."""
        sent: list[str] = []
        failures = 0
        while True:
            asked = {"vehicle": vehicle, "transmission": transmission, "skip": len(sent)}
            try:
                progress = await self._ask("follow", messages.Follow, _TIMEOUT_S, **asked)
            except UnavailableError:
                # The transmission outlives an outage, so whoever waits for it should try to.
                if (failures := failures + 1) == _FOLLOW_ATTEMPTS:
                    raise
                continue
            failures, page = 0, progress.pop("sent")
            sent += page
            if on_progress:
                on_progress(progress)
            if progress["ending"] and not (page and len(sent) < progress["products"]):
                return {"sent": sent} | progress

    async def stop(self, vehicle: int, *, now: bool = False) -> Answer:
        """Stop after the current file, or `now`, and return once nothing is being sent."""
        answer = await self._ask("stop", messages.Stop, vehicle=vehicle, now=now)
        if answer["stopped"]:
            answer["stopped"] = await self.wait(vehicle, answer["stopped"]["transmission"])
        return answer

    async def add(self, vehicle: int, file: str) -> Answer:
        """Take in a file of the vehicle's directories, without waiting for it to be noticed."""
        return await self._ask("add", messages.ForFile, BUILD_TIMEOUT_S, vehicle=vehicle, file=file)

    async def set_priority(self, vehicle: int, file: str, priority: int) -> Answer:
        asked = {"vehicle": vehicle, "file": file, "priority": priority}
        return await self._ask("set_priority", messages.SetPriority, _TIMEOUT_S, **asked)

    async def delete(self, vehicle: int, file: str) -> Answer:
        """Delete the file on board. A copy in the store stays."""
        return await self._ask("delete", messages.ForFile, vehicle=vehicle, file=file)

    async def write_listing(self, vehicle: int, **options: Any) -> Answer:
        """Add a product that lists the catalog. `options` are the filters, and its `priority`."""
        options = {"time": time.time_ns() // 1000} | options
        return await self._ask("write_listing", messages.WriteListing, vehicle=vehicle, **options)

    async def vehicles(self) -> Answer:
        """The `vehicles` whose catalog is built."""
        return await self._ask("vehicles", Strict)

    async def backlog(self, vehicle: int) -> Backlog:
        return Backlog.model_validate(
            await self._ask("backlog", messages.ForVehicle, vehicle=vehicle)
        )

    async def passes(self, vehicle: int, **query: Any) -> Answer:
        """The newest `passes` of played plans. `query` is `plan`, `play` and `limit`."""
        return await self._ask("passes", ListPasses, vehicle=vehicle, **query)

    async def wait_for_passes(self, vehicle: int, play: str) -> Answer:
        """An ended play's `passes`, once the downlink has sent them or cannot go on."""
        while True:
            found = await self.passes(vehicle, play=play, limit=MOST_PASSES)
            unsent = [each for each in found["passes"] if each["state"] != "closed"]
            if not unsent or unsent[0]["reason"]:
                return found
            await asyncio.sleep(0.1 + len(found["passes"]) / 1000)

    async def locate(self, file: str, vehicle: int | None = None) -> Answer:
        """Where a product is, up to its telemetry. `trace` adds the archive."""
        return await self._ask("locate", Locate, file=file, vehicle=vehicle)

    async def trace(self, file: str, vehicle: int | None = None) -> Answer:
        """Where a product is: on board, in the store, in which channels and which intervals."""
        wanted = validate(Locate, {"file": file, "vehicle": vehicle}, "product")
        route = f"/products/{quote(wanted.file, safe='')}/trace"
        return dict(await cast("Client", self._client).gateway.json(route, {"vehicle": vehicle}))

    async def ingest(self, vehicle: int, file: str) -> Answer:
        """Publish a stored product's records again, as after mending the dictionary."""
        asked = {"vehicle": vehicle, "file": file}
        return await self._ask("ingest", messages.ForFile, BUILD_TIMEOUT_S, **asked)

    async def _pages(
        self, command: str, model: type[BaseModel], **fields: Any
    ) -> AsyncIterator[Answer]:
        after = None
        while True:
            page = await self._ask(command, model, after=after, **fields)
            yield page
            if not (after := page["next"]):
                return

    async def _ask(
        self, command: str, model: type[BaseModel], timeout_s: float = _TIMEOUT_S, /, **fields: Any
    ) -> Answer:
        name = f"catalog.{command}"
        request = validate(model, fields, name)
        return await self._client.requester.command(name, request, timeout_s=timeout_s)
