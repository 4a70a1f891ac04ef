"""Each interval as the sample store and the archive know it: fresh, or stale and why."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymongo.read_concern import ReadConcern

from downrange_runtime.database import Collection as Documents
from downrange_runtime.database import Database, Document
from downrange_runtime.tasks import run_together
from downrange_telemetry.archive import segments
from downrange_telemetry.archive.manifest import Basis, Manifest
from downrange_telemetry.archive.policy import Arrivals, decide
from downrange_telemetry.archive.settings import ArchiveSettings, PolicyEntry
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.floors import Floors, unchanged_before
from downrange_telemetry.layout import INTERVAL_US, whole_range

Key = tuple[int, int]
"""A vehicle, and the index of one of its intervals."""


@dataclass(frozen=True, slots=True)
class Interval:
    index: int
    basis: Basis
    manifest: Manifest
    marks: Mapping[str, Document]
    """Each stream's last change to it, as ingest notes it."""
    warmup_marks: Mapping[str, Document]
    floors: Floors = ()

    @property
    def begin(self) -> int:
        return self.index * INTERVAL_US

    @property
    def end(self) -> int:
        return self.begin + INTERVAL_US

    @property
    def stale(self) -> str | None:
        """The reason, or None if it is fresh."""
        built = self.manifest.basis
        if self.manifest.corrupt:
            return "corrupt"
        if built is None:
            return "purged" if self.manifest.seen == self.basis else "not built"
        if built.recipe != self.basis.recipe:
            return "derived channels changed"
        if built.revision != self.basis.revision:
            return "new data"
        return "new warm-up data" if built != self.basis else None

    @property
    def built_until(self) -> int:
        """The archive is right about the samples that begin before this time."""
        built = self.manifest.basis
        if not self.stale:
            return self.end
        if self.stale != "new data" or built is None or built[1:] != self.basis[1:]:
            return self.begin
        floor = unchanged_before(self.floors, built.revision)
        return self.begin if floor is None else floor

    def arrivals(self, streams: Collection[str] | None) -> Arrivals | None:
        seen, found = self.manifest.seen or Basis(0, 0, 0), self.manifest.arrivals
        for marks, revision in (
            (self.marks, seen.revision),
            (self.warmup_marks, seen.warmup_revision),
        ):
            for stream, mark in marks.items():
                if mark["rev"] > revision and (streams is None or stream in streams):
                    at = mark["at"]
                    found = Arrivals(at, at, at - mark["last"], at - mark["first"]) | found
        return found

    def due(self, settings: ArchiveSettings) -> tuple[PolicyEntry | None, int | None]:
        """The policy's entry for it, and when automatic backfilling rebuilds it."""
        if self.stale in ("corrupt", "derived channels changed"):
            return None, 0
        arrivals = self.arrivals(settings.back_filler.monitor_streams) if self.stale else None
        return decide(settings.back_filler.policy, arrivals) if arrivals else (None, None)


@dataclass(frozen=True)
class Archive:
    """The two databases, and the settings that say what the archive should hold."""

    store: Database
    database: Database
    settings: ArchiveSettings

    @cached_property
    def formulary(self) -> Formulary:
        return Formulary(self.store, self.settings)

    async def intervals(
        self, vehicle: int, indexes: range, *, committed: bool = False
    ) -> list[Interval]:
        """Those that have ever had data, in order.

        A commit shows in a plain read a moment before it shows in a snapshot. With `committed`,
        every later snapshot holds the revisions that are given.
        """
        revisions = self.store["intervals"]
        if committed:
            revisions = revisions.with_options(read_concern=ReadConcern("majority"))
        query = {"veh": vehicle, "idx": {"$gte": indexes.start - 1, "$lt": indexes.stop}}
        found = await self._find(query, revisions)
        return [found[key] for key in sorted(found) if key[1] in indexes]

    async def at(self, keys: Collection[Key]) -> dict[Key, Interval]:
        """Those of these intervals that have ever had data, of any vehicles."""
        indexes = defaultdict[int, set[int]](set)
        for vehicle, index in keys:
            indexes[vehicle] |= {index - 1, index}
        query = {"$or": [{"veh": v, "idx": {"$in": list(own)}} for v, own in indexes.items()]}
        found = await self._find(query, self.store["intervals"]) if keys else {}
        return {key: found[key] for key in keys if key in found}

    async def _find(self, query: Document, revisions: Documents) -> dict[Key, Interval]:
        """An interval is right only if the query also takes in the one before it."""
        revised, built = await run_together(
            _by_key(revisions, query), _by_key(self.database["manifests"], query)
        )
        recipes = {vehicle: self.settings.recipe(vehicle) for vehicle in {v for v, _ in revised}}
        found = {}
        for (vehicle, index), own in revised.items():
            before = revised.get((vehicle, index - 1), {}) if recipes[vehicle] else {}
            basis = Basis(own["rev"], before.get("rev", 0), recipes[vehicle])
            manifest = Manifest.of(built.get((vehicle, index), {}))
            marks = own["streams"], before.get("streams", {})
            found[vehicle, index] = Interval(index, basis, manifest, *marks, own.get("floors", ()))
        return found

    async def interval(
        self, vehicle: int, index: int, *, committed: bool = False
    ) -> Interval | None:
        found = await self.intervals(vehicle, range(index, index + 1), committed=committed)
        return next(iter(found), None)

    async def count_stale(self) -> int:
        """Of all vehicles. What was purged is empty on purpose, and does not count."""
        count = 0
        for vehicle in await self.store["vehicles"].distinct("veh"):
            intervals = await self.intervals(vehicle, indexes_of(None, None))
            count += sum(each.stale not in (None, "purged") for each in intervals)
        return count

    async def generations(self, vehicle: int, indexes: list[int]) -> dict[int, int]:
        query = {"veh": vehicle, "idx": {"$in": indexes}}
        found = self.database["manifests"].find(query, {"idx": 1, "generation": 1})
        return {each["idx"]: each.get("generation", 0) for each in await found.to_list(None)}

    async def is_automatic(self) -> bool:
        switch = await self.database["state"].find_one({"_id": "automatic"})
        switched = switch["enabled"] if switch else None
        wanted = self.settings.automatic if switched is None else bool(switched)
        return wanted and self.settings.back_filler.enabled

    async def info(self, vehicle: int, now: int) -> dict[str, Any]:
        intervals = await self.intervals(vehicle, indexes_of(None, None))
        automatic = await self.is_automatic()
        return {
            "coverage_end": await self._coverage_end(vehicle, intervals, now),
            "automatic": automatic,
            "intervals": [
                self._describe(each, automatic, now)
                for each in intervals
                if each.stale or each.manifest.parts
            ],
        }

    def _describe(self, interval: Interval, automatic: bool, now: int) -> dict[str, Any]:
        entry, due = interval.due(self.settings)
        parts = interval.manifest.parts
        return {
            "index": interval.index,
            "beg": interval.begin,
            "end": interval.end,
            "stale": bool(interval.stale),
            "reason": interval.stale,
            "policy": entry and entry.model_dump(by_alias=True),
            "due": (due or now) if automatic and due is not None else None,
            "retired": bool(interval.manifest.pinned),
            "groups": max((each.groups for each in parts), default=0),
        } | {key: sum(getattr(p, key) for p in parts) for key in ("samples", "bytes", "segments")}

    async def _coverage_end(self, vehicle: int, intervals: list[Interval], now: int) -> int | None:
        """The newest archived sample that is not too far ahead to be believed."""
        limit = now + round(self.settings.coverage_end_delta * 1e6)
        held = [
            (i.index, part) for i in intervals for part in i.manifest.parts if part.first <= limit
        ]
        if not held:
            return None
        index, part = held[-1]
        if part.last <= limit:
            return part.last
        newest = part.first
        query = {"veh": vehicle, "idx": index, "part": part.id, "first": {"$lte": limit}}
        async for document in self.database["times"].find(query):
            with suppress(segments.CorruptError):
                beg = segments.decode_begins(document)
                newest = max(newest, int(beg[beg <= limit][-1]))
        return newest


async def _by_key(collection: Documents, query: Document) -> dict[Key, Document]:
    found = await collection.find(query, batch_size=100_000).to_list(None)
    return {(each["veh"], each["idx"]): each for each in found}


def indexes_of(begin: int | None, end: int | None) -> range:
    """The whole intervals that a range touches."""
    begin, end = whole_range(begin, end)
    return range(begin // INTERVAL_US, (end - 1) // INTERVAL_US + 1) if begin < end else range(0)
