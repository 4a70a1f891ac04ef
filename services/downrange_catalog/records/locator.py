"""Finds a product by its name: on board, in the store, and as telemetry."""

from contextlib import suppress
from pathlib import PurePosixPath

from downrange.catalog_messages import ForFile, Product, Reception
from downrange.pass_messages import Ingested, Locate, Stored, Whereabouts
from downrange_catalog.distant.answering import OnBoard
from downrange_catalog.receiver.storing import store_path
from downrange_catalog.records.arrivals import Arrivals
from downrange_catalog.records.extractor import Extractor
from downrange_files import Files
from downrange_formats.errors import FormatError, quote
from downrange_runtime.errors import RefusedError


class Locator:
    def __init__(
        self, aboard: OnBoard, arrivals: Arrivals, files: Files, extractor: Extractor
    ) -> None:
        self._aboard, self._arrivals, self._files = aboard, arrivals, files
        self._extractor = extractor

    async def locate(self, request: Locate) -> Whereabouts:
        name = PurePosixPath(request.file).name
        vehicles = [request.vehicle] if request.vehicle is not None else await self._having(name)
        if len(vehicles) > 1:
            raise RefusedError(
                f"The vehicles {', '.join(map(str, vehicles[:20]))} each have a "
                f"{quote(name, 300)}. Name one.",
                code="ambiguous",
            )
        for vehicle in vehicles:
            on_board = await self._on_board(vehicle, request.file)
            received, ingested = await self._received(vehicle, name)
            if on_board and received and _differ(on_board, received):
                # A new product has taken the name.
                received = ingested = None
            if on_board or received:
                stored = await self._files.stat(received.path or "") if received else None
                at = Whereabouts(vehicle=vehicle, file=name, on_board=on_board, ingested=ingested)
                if stored and received and stored.sha256 == received.sha256:
                    at.stored = Stored(path=stored.path, size=stored.size)
                at.removed = bool(received and not at.stored)
                return at
        raise RefusedError(
            f"No catalog has a product {quote(name, 300)}, and none has come down under that name. "
            "See `downrange catalog list`.",
            code="not_found",
        )

    async def ingest(self, request: ForFile) -> Ingested:
        name = PurePosixPath(request.file).name
        received, _ = await self._received(request.vehicle, name)
        if not received:
            raise RefusedError(
                f"Vehicle {request.vehicle} has no stored product {quote(name, 300)}.",
                code="not_found",
            )
        [found] = await self._extractor.extract([received])
        if found.problem:
            raise RefusedError(f"{quote(name, 300)} is not ingested: {found.problem}")
        return found

    async def _having(self, name: str) -> list[int]:
        return sorted({*await self._aboard.holding(name), *await self._arrivals.vehicles(name)})

    async def _on_board(self, vehicle: int, file: str) -> Product | None:
        found = await self._aboard.find(ForFile(vehicle=vehicle, file=file))
        return Product.model_validate(found) if found else None

    async def _received(self, vehicle: int, name: str) -> tuple[Reception | None, Ingested | None]:
        if arrived := await self._arrivals.get(vehicle, name):
            return arrived
        # The extractor has not reached it yet, or it was uploaded straight into the store.
        with suppress(FormatError):
            if name and (stored := await self._files.stat(store_path(vehicle, name))):
                known = stored.model_dump(include={"path", "size", "sha256"})
                return Reception(vehicle=vehicle, file=name, state="stored", **known), None
        return None, None


def _differ(on_board: Product, received: Reception) -> bool:
    # A table need not give ids and times, and its sizes may be round.
    if not on_board.directory:
        return on_board.state != "sent"
    if received.id is None:
        return on_board.size != received.size
    return (on_board.id, on_board.time) != (received.id, received.time)
