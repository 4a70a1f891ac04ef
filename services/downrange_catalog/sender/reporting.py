"""The events about one vehicle's catalog."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable

from pydantic import BaseModel

from downrange import catalog_messages as messages
from downrange_catalog.sender.order import FULL, Catalog, Changes, Product, Rejection, as_text
from downrange_runtime.database import is_outage
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together

Emit = Callable[..., Awaitable[None]]
"""Takes an event's type, its data, and its id if it may be repeated."""

# Past this many files in one look, only `catalog.directory_read` counts the rest.
MAX_FILE_EVENTS = 1_000
_AT_ONCE = 100


class Reporter:
    """Events are noted as things happen, and published in that order."""

    def __init__(self, vehicle: int, emit: Emit, max_files: int) -> None:
        self._vehicle, self._emit, self._max_files = vehicle, emit, max_files
        self._noted: list[tuple[str, BaseModel, str | None]] = []
        self._news = asyncio.Event()
        self._turn = asyncio.Lock()

    def note(self, kind: str, data: BaseModel, event_id: str | None = None) -> None:
        self._noted.append((f"catalog.{kind}", data, event_id))
        self._news.set()

    async def tell(self, kind: str, data: BaseModel, event_id: str | None = None) -> None:
        self.note(kind, data, event_id)
        await self.publish()

    async def publish(self) -> None:
        async with self._turn:
            while batch := self._noted[:_AT_ONCE]:
                await run_together(*(self._publish(*each) for each in batch))
                del self._noted[: len(batch)]

    async def keep_publishing(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            await self.publish()

    async def _publish(self, kind: str, data: BaseModel, event_id: str | None) -> None:
        ids = [event_id] if event_id else []
        await patiently(lambda: self._emit(kind, data, *ids), is_outage)

    def product(self, catalog: Catalog, product: Product) -> messages.Product:
        return messages.Product(
            vehicle=self._vehicle,
            file=product.file,
            directory=as_text(product.directory),
            id=product.id,
            priority=product.priority,
            time=product.time,
            size=product.size,
            state=catalog.state(product),
            sent_bytes=product.size - catalog.remaining(product),
        )

    def rejected(self, rejection: Rejection) -> messages.Rejected:
        return messages.Rejected(
            vehicle=self._vehicle,
            file=rejection.file,
            directory=as_text(rejection.directory),
            reason=rejection.reason,
        )

    def note_changes(self, catalog: Catalog, changes: Changes, *, building: bool = False) -> None:
        counts = [
            Counter(each.directory for each in kind)
            for kind in (changes.added, changes.removed, changes.rejected)
        ]
        for directory in catalog.products:
            added, removed, rejected = (count[directory] for count in counts)
            if building or added or removed or rejected:
                read = messages.DirectoryRead(
                    vehicle=self._vehicle,
                    directory=as_text(directory),
                    added=added,
                    removed=removed,
                    rejected=rejected,
                )
                self.note("directory_read", read)
        for product in [] if building else changes.added[:MAX_FILE_EVENTS]:
            self.note("product_added", self.product(catalog, product))
        faulty = [each for each in changes.rejected if each.reason != FULL]
        for rejection in faulty[:MAX_FILE_EVENTS]:
            self.note("product_rejected", self.rejected(rejection))
        if left_out := len(changes.rejected) - len(faulty):
            limit = messages.LimitReached(
                vehicle=self._vehicle, limit="max_files", value=self._max_files, left_out=left_out
            )
            self.note("limit_reached", limit)
