"""Publishes the records of each received product, and notes what became of them."""

import asyncio
from contextlib import aclosing
from typing import TYPE_CHECKING

from downrange.catalog_messages import Reception
from downrange.commands.catalog import LOAD
from downrange.pass_messages import Ingested
from downrange_catalog.config import Config
from downrange_catalog.records.arrivals import Arrivals
from downrange_catalog.records.publisher import Publisher
from downrange_catalog.sender.reporting import Emit
from downrange_files import Files
from downrange_formats.errors import FormatError
from downrange_formats.fprime import listing
from downrange_formats.fprime.products import read_product
from downrange_runtime.commands import Caller
from downrange_runtime.consumer import Outcome
from downrange_runtime.errors import RefusedError
from downrange_runtime.events import Event
from downrange_runtime.logs import get_logger
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import EVENTS, Message, Queue
from downrange_runtime.validation import validate

if TYPE_CHECKING:
    import pyarrow as pa

RECEIVED = Queue("downrange.catalog.records", EVENTS, ("catalog.product_received",))
MAX_PRODUCT_BYTES = 64 * 2**20
SMALL_BYTES = 2**18
NO_DICTIONARY = "the vehicle has no dictionary, registered or in its settings"

log = get_logger(__name__)


class Extractor:
    def __init__(
        self,
        arrivals: Arrivals,
        files: Files,
        config: Config,
        publisher: Publisher,
        emit: Emit,
        caller: Caller,
    ) -> None:
        self._caller = caller
        self._arrivals, self._files, self._config = arrivals, files, config
        self._publisher, self._emit = publisher, emit
        self._one_large = asyncio.Lock()

    async def __call__(self, messages: list[Message]) -> list[Outcome]:
        events = (validate(Event, each.body, "event") for each in messages)
        await self.extract([validate(Reception, each.data, each.type) for each in events])
        return [{} for _ in messages]

    async def extract(self, received: list[Reception]) -> list[Ingested]:
        """Publishes them concurrently, so that ingest can commit them together."""
        found = await run_together(*map(self._extract, received))
        await self._arrivals.save(zip(received, found, strict=True))
        await run_together(
            *(self._announce(each) for each in found if each.problem != NO_DICTIONARY)
        )
        return found

    async def _announce(self, found: Ingested) -> None:
        if found.problem:
            log.warning("product_not_ingested", file=found.file, cause=found.problem)
        await self._emit(f"catalog.product_{'not_' * bool(found.problem)}ingested", found)

    async def _extract(self, product: Reception) -> Ingested:
        nothing = Ingested(vehicle=product.vehicle, file=product.file or "")
        try:
            if product.id == listing.CONTAINER:
                await self._take_listing(product)
                return nothing
            if not await self._config.dictionary(product.vehicle):
                return nothing.model_copy(update={"problem": NO_DICTIONARY})
            if (product.size or 0) <= SMALL_BYTES:
                return await self._publish(product, nothing)
            async with self._one_large:
                return await self._publish(product, nothing)
        except (FormatError, RefusedError) as error:
            return nothing.model_copy(update={"problem": str(error)})

    async def _take_listing(self, product: Reception) -> None:
        content, _ = await self._read(product)
        header, data = read_product(content, await self._config.layouts(product.vehicle))
        entries = [
            each._asdict() | {"file": each.file.rpartition("/")[2]}
            for each in listing.read_listing(data)
        ]
        try:
            await self._caller.ask(
                LOAD, vehicle=product.vehicle, products=entries, listing_time=header.time
            )
        except RefusedError as error:
            # A catalog whose directories are here knows better than its own listing.
            if error.code != "conflict":
                raise

    async def _read(self, product: Reception) -> tuple[bytes, int]:
        stored, blocks = await self._files.get(product.path or "")
        async with aclosing(blocks):
            if stored.sha256 != product.sha256:
                raise RefusedError(f"{stored.path} has been replaced by another file")
            if stored.size > MAX_PRODUCT_BYTES:
                raise RefusedError("the records of a product over 64 MiB are not decoded")
            return b"".join([each async for each in blocks]), stored.modified

    async def _publish(self, product: Reception, found: Ingested) -> Ingested:
        frames = await self._frames(product.vehicle, *await self._read(product))
        if not frames:
            return found
        return found.model_copy(update=await self._publisher.frames(product.vehicle, frames))

    async def _frames(self, vehicle: int, content: bytes, stored_us: int) -> "list[pa.Table]":
        # A catalog without dictionaries never needs Arrow.
        from downrange_formats.fprime.channels import record_frames

        settings, registered = (
            self._config.settings(vehicle),
            await self._config.registered(vehicle),
        )
        if not (dictionary := await self._config.dictionary(vehicle)):
            raise RefusedError(NO_DICTIONARY)

        def frames() -> "list[pa.Table]":
            header, data = read_product(content, dictionary.layouts)
            records, time = dictionary.decode(data, header.layout), settings.epoch + header.time
            if registered and "epoch" not in settings.model_fields_set:
                time = registered.time_of(header, stored_us)
            return record_frames(records, time, settings.period, settings.periods)

        return await asyncio.to_thread(frames)
