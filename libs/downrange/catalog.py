"""`client.catalog`: build a vehicle's catalog of data products, and downlink it."""

import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from downrange import catalog_answers as a
from downrange.commands import catalog as commands
from downrange.pass_messages import ENDED, MOST_PASSES, Backlog, Locate
from downrange.pass_names import named_pass
from downrange.polling import pages, wait_until
from downrange.transport import Transport
from downrange_runtime.commands import Caller
from downrange_runtime.validation import validate

OnProgress = Callable[[a.ProgressFields], None]

_OUTAGE_S = 240


class CatalogCommands:
    """`filters` are `ids`, `max_priority`, `begin`, `end` and `run`. See `docs/catalog.md`."""

    def __init__(self, caller: Caller) -> None:
        self._ask = caller.ask

    async def ping(self, key: int = 0) -> a.Pong:
        return await self._ask(commands.PING, key=key)

    async def build(self, vehicle: int) -> a.SummaryFields:
        return await self._ask(commands.BUILD, vehicle=vehicle)

    async def status(self, vehicle: int) -> a.SummaryFields:
        return await self._ask(commands.STATUS, vehicle=vehicle)

    async def clear(self, vehicle: int) -> a.SummaryFields:
        """Forget the catalog, what was sent and changed priorities. No file is touched."""
        return await self._ask(commands.CLEAR, vehicle=vehicle)

    async def products(self, vehicle: int, **filters: Any) -> AsyncIterator[list[a.ListedProduct]]:
        """The products in downlink order, a page at a time."""

        async def fetch(after: Any) -> a.ProductPage:
            return await self._ask(commands.LIST, vehicle=vehicle, after=after, **filters)

        async for page in pages(fetch, lambda page: page["next"]):
            yield page["products"]

    async def rejected(self, vehicle: int) -> list[a.RejectedFields]:
        async def fetch(after: Any) -> a.RejectedPage:
            return await self._ask(commands.REJECTED, vehicle=vehicle, after=after)

        found = pages(fetch, lambda page: page["next"])
        return [each async for page in found for each in page["rejected"]]

    async def list(self, vehicle: int, **filters: Any) -> a.ProductList:
        products = [each async for page in self.products(vehicle, **filters) for each in page]
        return {"products": products, "rejected": await self.rejected(vehicle)}

    async def start(
        self,
        vehicle: int,
        *,
        wait: bool = False,
        on_progress: OnProgress | None = None,
        **options: Any,
    ) -> a.Transmitted:
        """`options` are the filters, `max_bytes`, `rate`, `remain_active` and `resume`."""
        options = {"resume": not wait} | options
        started = await self._ask(commands.START, vehicle=vehicle, **options)
        return await self.wait(vehicle, started["transmission"], on_progress) if wait else started

    async def wait(
        self, vehicle: int, transmission: str, on_progress: OnProgress | None = None
    ) -> a.Transmitted:
        """A transmission's last progress, with the files that it has `sent`, in order."""
        sent: list[str] = []

        async def follow() -> tuple[a.Transmitted, bool]:
            """The progress, and whether it is the last. The service does the pausing."""
            progress = await self._ask(
                commands.FOLLOW, vehicle=vehicle, transmission=transmission, skip=len(sent)
            )
            sent.extend(page := progress.pop("sent"))
            if on_progress:
                on_progress(progress)
            has_more = page and len(sent) < progress["products"]
            return progress, bool(progress["ending"] and not has_more)

        last, _ = await wait_until(
            lambda found: found[1], await follow(), follow, pause_s=lambda _: 0, outage_s=_OUTAGE_S
        )
        return {"sent": sent, **last}

    async def stop(self, vehicle: int, *, now: bool = False) -> a.Stopped:
        """Stop after the current file, or `now`, and return once nothing is being sent."""
        answer = await self._ask(commands.STOP, vehicle=vehicle, now=now)
        if answer["stopped"]:
            answer["stopped"] = await self.wait(vehicle, answer["stopped"]["transmission"])
        return answer

    async def add(self, vehicle: int, file: str) -> a.ProductFields:
        """Take in a file of the vehicle's directories, without waiting for it to be noticed."""
        return await self._ask(commands.ADD, vehicle=vehicle, file=file)

    async def set_priority(self, vehicle: int, file: str, priority: int) -> a.ProductFields:
        return await self._ask(commands.SET_PRIORITY, vehicle=vehicle, file=file, priority=priority)

    async def delete(self, vehicle: int, file: str) -> a.ProductFields | a.RejectedFields:
        """Delete the file on board. A copy in the store stays."""
        return await self._ask(commands.DELETE, vehicle=vehicle, file=file)

    async def write_listing(self, vehicle: int, **options: Any) -> a.WrittenListing:
        """Add a product that lists the catalog. `options` are the filters, and its `priority`."""
        options = {"time": time.time_ns() // 1000} | options
        return await self._ask(commands.WRITE_LISTING, vehicle=vehicle, **options)

    async def vehicles(self) -> a.BuiltVehicles:
        """The `vehicles` whose catalog is built."""
        return await self._ask(commands.VEHICLES)

    async def backlog(self, vehicle: int) -> Backlog:
        return await self._ask(commands.BACKLOG, vehicle=vehicle)

    async def passes(self, vehicle: int, **query: Any) -> a.Passes:
        """The newest `passes` of played plans. `query` is as `PassQuery`."""
        return await self._ask(commands.PASSES, vehicle=vehicle, **query)

    async def find_pass(self, vehicle: int, name: str) -> a.PassReportFields:
        """By its transmission, or else by its id, name or station, or a time within it."""
        return named_pass((await self.passes(vehicle, limit=MOST_PASSES))["passes"], name)

    async def credit(self, vehicle: int, transmission: str, **recording: Any) -> a.PassReportFields:
        """Count a recording that has just been imported toward a pass. See `CreditPass`."""
        named = {"vehicle": vehicle, "transmission": transmission}
        return await self._ask(commands.CREDIT, **named, **recording)

    async def load(
        self, vehicle: int, products: str | Sequence[Mapping[str, Any]]
    ) -> a.SummaryFields:
        """Say what a distant vehicle has on board, as a CSV's text or as each `file` and `size`."""
        given = {"table" if isinstance(products, str) else "products": products}
        return await self._ask(commands.LOAD, vehicle=vehicle, **given)

    async def wait_for_passes(self, vehicle: int, play: str) -> a.Passes:
        """An ended play's `passes`, once the downlink has sent them or cannot go on."""

        async def fetch() -> a.Passes:
            return await self.passes(vehicle, play=play, limit=MOST_PASSES)

        def is_done(found: a.Passes) -> bool:
            unsent = [each for each in found["passes"] if each["state"] not in ENDED]
            return not unsent or bool(unsent[0]["reason"])

        def pause_s(found: a.Passes) -> float:
            return 0.1 + len(found["passes"]) / 1000

        return await wait_until(is_done, await fetch(), fetch, pause_s=pause_s, outage_s=0)

    async def partial(self, vehicle: int) -> Sequence[dict[str, Any]]:
        """The files that have come down only in part, each with its `missing` ranges."""
        found = await self._ask(commands.PARTIAL, vehicle=vehicle)
        return [each.model_dump(mode="json") for each in found.files]

    async def locate(self, file: str, vehicle: int | None = None) -> a.WhereaboutsFields:
        """Where a product is, up to its telemetry. `trace` adds the archive."""
        return await self._ask(commands.LOCATE, file=file, vehicle=vehicle)

    async def ingest(self, vehicle: int, file: str) -> a.IngestedFields:
        """Publish a stored product's records again, as after mending the dictionary."""
        return await self._ask(commands.INGEST, vehicle=vehicle, file=file)


class Catalog(CatalogCommands):
    """The catalog's commands, and what only the gateway can answer."""

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._transport = transport

    async def trace(self, file: str, vehicle: int | None = None) -> dict[str, Any]:
        """Where a product is: on board, in the store, in which channels and which intervals."""
        wanted = validate(Locate, {"file": file, "vehicle": vehicle}, "product")
        route = f"/products/{quote(wanted.file, safe='')}/trace"
        return dict(await self._transport.gateway.json(route, {"vehicle": vehicle}))
