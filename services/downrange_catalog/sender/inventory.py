"""The files that one vehicle has on board: reading them into its catalog, and finding them."""

import asyncio
import os
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from downrange import catalog_messages as messages
from downrange.pass_messages import Backlog
from downrange_catalog.config import Config
from downrange_catalog.sender.directories import Directory, Findings, look_at
from downrange_catalog.sender.order import FULL, Catalog, Changes, Mark, Product, Rejection, as_text
from downrange_catalog.sender.reporting import Emit, Reporter
from downrange_catalog.settings import CatalogSettings
from downrange_formats.errors import quote
from downrange_formats.fprime.products import STANDARD, ProductLayout
from downrange_runtime.errors import RefusedError

Place = tuple[str, str]
"""A directory and a file name."""

# Beyond this many files at once, `catalog.directory_read` only counts them.
MAX_FILE_EVENTS = 1_000


class Inventory:
    def __init__(self, vehicle: int, limits: CatalogSettings, config: Config, emit: Emit) -> None:
        self.vehicle, self.limits, self.config = vehicle, limits, config
        self.reporter = Reporter(emit)
        self.layouts: tuple[ProductLayout, ...] = STANDARD
        self.forget()

    def forget(self) -> None:
        self.catalog = Catalog({}, 0)
        self.directories: list[Directory] = []

    @property
    def is_watched(self) -> bool:
        return bool(self.directories and self.limits.watch_interval)

    async def scan(self, load_marks: Callable[[], Awaitable[dict[str, Mark]]]) -> None:
        self.layouts = await self.config.layouts(self.vehicle)
        paths, most = self.config.directories(self.vehicle), self.limits.max_directories
        if paths == [self.config.default(self.vehicle)]:
            # If it cannot be made, reading it fails below and reports the cause.
            with suppress(OSError):
                paths[0].mkdir(parents=True, exist_ok=True)
        catalog = Catalog(await load_marks(), self.limits.max_files)
        directories = [Directory(str(each), self.layouts) for each in paths[:most]]
        found = (await asyncio.to_thread(look_at, directories, catalog)).found
        reason = f"the directory is not read: catalog.max_directories is {most}"
        found += [Rejection(str(each), "", reason) for each in paths[most:]]
        changes = await asyncio.to_thread(catalog.update, found)
        self.catalog, self.directories = catalog, directories
        self._note_changes(changes, building=True)
        self._note_limit("max_directories", most, len(paths[most:]))

    async def look(self) -> Findings:
        return await asyncio.to_thread(look_at, self.directories, self.catalog)

    def update(self, findings: Findings) -> bool:
        """Returns whether a product came or went."""
        changes = self.catalog.update(findings.found, findings.gone)
        self._note_changes(changes, building=False)
        return bool(changes.added or changes.removed)

    def summary(self) -> messages.Summary:
        catalog = self.catalog
        unsent = [each for each in catalog.order if catalog.state(each) != "sent"]
        return messages.Summary(
            vehicle=self.vehicle,
            built=bool(self.directories),
            directories=[as_text(each.path) for each in self.directories],
            products=len(catalog.order),
            pending=len(unsent),
            pending_bytes=sum(map(catalog.remaining, unsent)),
            rejected=sum(map(len, catalog.rejected.values())),
        )

    def backlog(self) -> Backlog:
        settings = self.config.settings(self.vehicle)
        pending = self.catalog.pending_bits(settings.bins)
        return Backlog(
            built=True,
            follows_plans=settings.follow_plans,
            bins=settings.bins,
            pending=pending if any(pending) and settings.follow_plans else [],
        )

    def describe(self, product: Product) -> messages.Product:
        return messages.Product(
            vehicle=self.vehicle,
            file=product.file,
            directory=as_text(product.directory),
            id=product.id,
            priority=product.priority,
            time=product.time,
            size=product.size,
            state=self.catalog.state(product),
            sent_bytes=product.size - self.catalog.remaining(product),
        )

    def describe_rejected(self, entry: Rejection) -> messages.Rejected:
        place = {"file": entry.file, "directory": as_text(entry.directory)}
        return messages.Rejected(vehicle=self.vehicle, reason=entry.reason, **place)

    def require_built(self) -> None:
        if not self.directories:
            raise RefusedError(
                f"Vehicle {self.vehicle}'s catalog is not built. Use `catalog build` first.",
                code="not_built",
            )

    def places_of(self, file: str) -> list[Place]:
        """Where the file may be that a command names, by its name or by its whole path."""
        self.require_built()
        (folder, name), every = os.path.split(file), [each.path for each in self.directories]
        paths = [each for each in every if not folder or each == os.path.realpath(folder)]
        if not paths or name in ("", ".", ".."):
            raise RefusedError(
                f"{quote(file, 300)} is not a file in one of vehicle {self.vehicle}'s directories: "
                f"{', '.join(map(as_text, every))}",
                code="invalid",
            )
        return [(each, name) for each in paths]

    def entry(self, file: str) -> Product | Rejection:
        known = self.catalog.entries_at(self.places_of(file))
        return known[only(list(known), file, f"vehicle {self.vehicle}'s catalog")]

    def _note_changes(self, changes: Changes, *, building: bool) -> None:
        tallies = {kind: Counter(e.directory for e in each) for kind, each in vars(changes).items()}
        for path in self.catalog.products:
            counts = {kind: tally[path] for kind, tally in tallies.items()}
            if building or any(counts.values()):
                data = {"vehicle": self.vehicle, "directory": as_text(path)} | counts
                self.reporter.note("directory_read", messages.DirectoryRead.model_validate(data))
        for product in [] if building else changes.added[:MAX_FILE_EVENTS]:
            self.reporter.note("product_added", self.describe(product))
        faulty = [each for each in changes.rejected if each.reason != FULL]
        for rejection in faulty[:MAX_FILE_EVENTS]:
            self.reporter.note("product_rejected", self.describe_rejected(rejection))
        self._note_limit("max_files", self.limits.max_files, len(changes.rejected) - len(faulty))

    def _note_limit(self, limit: str, value: int, left_out: int) -> None:
        if left_out:
            data = {"vehicle": self.vehicle, "limit": limit, "value": value, "left_out": left_out}
            self.reporter.note("limit_reached", messages.LimitReached.model_validate(data))


def only(places: list[Place], file: str, where: str) -> Place:
    if not places:
        raise RefusedError(f"There is no {quote(file, 300)} in {where}.", code="not_found")
    if len(places) > 1:
        raise RefusedError(
            f"{quote(file, 300)} is in several directories. Give one of these paths: "
            f"{', '.join(as_text(f'{folder}/{name}') for folder, name in places)}",
            code="ambiguous",
        )
    return places[0]


def require_product(entry: Product | Rejection) -> Product:
    if isinstance(entry, Rejection):
        cause = f"{quote(entry.file, 300)} is rejected: {entry.reason}"
        raise RefusedError(cause, code="malformed")
    return entry
