"""The handlers of the commands on one vehicle."""

import asyncio
import os
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from downrange import catalog_messages as messages
from downrange.pass_messages import Backlog, HoldPlay, PassReport
from downrange_catalog.passes.storage import Pass
from downrange_catalog.sender import listings, pages
from downrange_catalog.sender.directories import Findings, read_file
from downrange_catalog.sender.downlink import Downlink
from downrange_catalog.sender.inventory import only, require_product
from downrange_catalog.sender.machine import Event
from downrange_catalog.sender.order import Mark, Product, Rejection
from downrange_catalog.sender.state import Journal
from downrange_catalog.sender.transmission import with_ending
from downrange_formats.errors import quote
from downrange_runtime.errors import RefusedError

Answer = dict[str, Any]

FOLLOW_S = 0.3


class Vehicle:
    """It has no state of its own. `Fleet.command` takes the lock for the commands that need it."""

    def __init__(self, downlink: Downlink) -> None:
        self._downlink, self._machine, self._state = downlink, downlink.machine, downlink.state
        self._inventory, self._reporter = downlink.inventory, downlink.inventory.reporter

    async def build(self, _: messages.ForVehicle) -> Answer:
        if not self._downlink.loaded:
            await self._downlink.load()
        await self._downlink.handle(Event.BUILD)
        await self._reporter.announce("built", summary := self._summary())
        return summary.model_dump()

    async def clear(self, _: messages.ForVehicle) -> Answer:
        await self._downlink.handle(Event.CLEAR)
        await self._reporter.announce("cleared", summary := self._summary())
        return summary.model_dump()

    async def start(self, request: messages.Start) -> Answer:
        if not (journal := await self._state.journal(request.transmission)):
            progress = messages.Progress(vehicle=request.vehicle, transmission=request.transmission)
            journal = Journal(options=request, progress=progress)
            await self._downlink.handle(Event.START, journal)
        return journal.progress.model_dump()

    async def stop(self, request: messages.Stop) -> Answer:
        machine, halted = self._machine, self._machine.sending
        await self._downlink.handle(Event.STOP_NOW if request.now else Event.STOP)
        # The next pass may have started before the passes were cancelled.
        if sending := machine.sending or halted:
            sending.halt("stopped", now=request.now)
            self._downlink.changed.set()
            await self._reporter.announce("stopping", progress := sending.progress.model_copy())
            return {"stopped": progress.model_dump()}
        async with self._downlink.lock if machine.paused else nullcontext():
            if not (paused := machine.paused):
                return {"stopped": None}
            await self._downlink.handle(Event.PAUSE_CANCELLED)
        return {"stopped": with_ending(paused, "stopped").progress.model_dump()}

    async def advance(self, _: messages.ForVehicle) -> Answer:
        self._downlink.schedule()
        return {}

    async def hold(self, request: HoldPlay) -> Answer:
        self._machine.hold(request.play, time.time())
        self._downlink.changed.set()
        return {}

    async def backlog(self, _: messages.ForVehicle) -> Answer:
        async with self._downlink.lock:
            await self._downlink.poll()
        if not self._inventory.directories:
            return Backlog().model_dump(mode="json")
        backlog, sending = self._inventory.backlog(), self._machine.sending
        backlog.sending = sending.progress if sending else None
        return backlog.model_dump(mode="json")

    async def find(self, request: messages.ForFile) -> Answer:
        """The product of that name, or nothing. Of a path elsewhere, only the name counts."""
        places = [(each.path, Path(request.file).name) for each in self._inventory.directories]
        with suppress(RefusedError):
            places = self._inventory.places_of(request.file)
        if not (known := self._inventory.catalog.entries_at(places)):
            return {}
        product = require_product(known[only(list(known), request.file, "the catalog")])
        return self._inventory.describe(product).model_dump()

    async def follow(self, request: messages.Follow) -> Answer:
        if is_running := self._machine.is_running(request.transmission):
            await self._downlink.join(FOLLOW_S)
        if not (journal := await self._state.journal(request.transmission)):
            raise RefusedError(
                f"Vehicle {request.vehicle} has no transmission {request.transmission}.",
                code="not_found",
            )
        progress = journal.progress
        if not progress.ending and not is_running:
            # A clear of an unreadable state cannot end the transmission's journal.
            progress.ending = "cleared"
        sent = await self._state.delivered(request.transmission, request.skip)
        return progress.model_dump() | {"sent": sent}

    async def status(self, _: messages.ForVehicle) -> Answer:
        return self._summary().model_dump()

    async def list_products(self, request: messages.ListProducts) -> Answer:
        return pages.products(self._inventory, request)

    async def list_rejected(self, request: messages.ListRejected) -> Answer:
        return pages.rejected(self._inventory, request)

    async def add(self, request: messages.ForFile) -> Answer:
        places = [p for p in self._inventory.places_of(request.file) if os.path.lexists(Path(*p))]
        place = only(places, request.file, f"vehicle {request.vehicle}'s directories")
        return self._inventory.describe(await self._read(*place)).model_dump()

    async def set_priority(self, request: messages.SetPriority) -> Answer:
        catalog = self._inventory.catalog
        product = require_product(self._inventory.entry(request.file))
        before, marked = product.priority, catalog.marks.get(product.key, Mark()).priority
        # Change memory first, because a running transmission saves the same mark.
        catalog.set_priority(product.key, request.priority)
        mark = catalog.marks[product.key]
        try:
            await self._state.save({product.key: mark})
        except BaseException:
            catalog.set_priority(product.key, before)
            mark.priority = marked
            raise
        return await self._changed("priority_changed", product)

    async def delete(self, request: messages.ForFile) -> Answer:
        catalog, known = self._inventory.catalog, self._inventory.entry(request.file)
        try:
            await asyncio.to_thread(Path(known.directory, known.name).unlink, missing_ok=True)
        except OSError as error:
            raise RefusedError(f"Cannot delete {quote(known.file)}: {error.strerror}") from None
        catalog.update([], [(known.directory, known.name)])
        if isinstance(known, Rejection):
            rejected = self._inventory.describe_rejected(known)
            await self._reporter.announce("rejected_deleted", rejected)
            return rejected.model_dump()
        deleted = self._inventory.describe(known)
        await self._downlink.handle(Event.CATALOG_CHANGED)
        if all(each.key != known.key for each in catalog.order):
            mark = catalog.marks.pop(known.key, Mark())
            try:
                await self._state.save({known.key: None})
            except BaseException:
                # Put it back, so that the retried command finds it and finishes the job.
                catalog.marks[known.key] = mark
                catalog.update([known])
                raise
        await self._reporter.announce("product_deleted", deleted)
        return deleted.model_dump()

    async def write_listing(self, request: messages.WriteListing) -> Answer:
        self._inventory.require_built()
        made = time.time_ns() // 1000 if request.time is None else request.time
        entries = listings.entries(self._inventory.catalog, request, made)
        directory = self._inventory.directories[0].path
        files = await asyncio.to_thread(listings.write, directory, entries, request.priority, made)
        parts = [await self._read(directory, name) for name in files]
        products = [await self._changed("listing_written", each) for each in parts]
        return {"entries": len(entries), "products": products}

    async def _read(self, directory: str, name: str) -> Product:
        found = await asyncio.to_thread(read_file, directory, name, self._inventory.layouts)
        await self._downlink.update(Findings([found]))
        return require_product(self._inventory.entry(f"{directory}/{name}"))

    async def _changed(self, kind: str, product: Product) -> Answer:
        await self._downlink.handle(Event.CATALOG_CHANGED)
        await self._reporter.announce(kind, data := self._inventory.describe(product))
        return data.model_dump()

    async def own_report(self, of: Pass) -> PassReport:
        journal, state, reason = self._machine.pass_status(of.transmission)
        return of.own_report(journal or await self._state.journal(of.transmission), state, reason)

    def _summary(self) -> messages.Summary:
        machine, summary = self._machine, self._inventory.summary()
        summary.sending = machine.sending.progress.model_copy() if machine.sending else None
        summary.paused = machine.paused.progress.reason if machine.paused else None
        return summary
