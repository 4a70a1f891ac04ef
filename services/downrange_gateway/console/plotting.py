"""Reading a channel for a plot, from wherever that is quickest and shows every sample."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

from downrange_formats.limits import NOTIFICATION
from downrange_gateway.console.folding import MixedFold, NotificationFold, StateFold, column_width
from downrange_telemetry import layout, values
from downrange_telemetry.archive.reader import ArchiveReader
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.layout import Floats
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.samples import Samples

FEW_SAMPLES = 2_000
SAMPLES_AT_ONCE = 1_000_000
_NOTES_AT_ONCE = 50_000

Parts = AsyncIterator[tuple[Samples, Floats | None, Floats | None]]


@dataclass(frozen=True, slots=True)
class View:
    vehicle: int
    begin: int
    end: int
    width: int

    @classmethod
    def of(cls, vehicle: int, begin: int, end: int, points: int) -> "View":
        return cls(vehicle, begin, end, column_width(end - begin, points))


@dataclass(frozen=True, slots=True)
class Plotter:
    store: SampleReader
    archive: ArchiveReader
    samples_at_once: int = SAMPLES_AT_ONCE

    async def channel(self, view: View, name: str, kind: str | None) -> dict[str, Any]:
        [choice] = await self.archive.choose(view.vehicle, [name])
        kind = kind or await self._kind(view, choice)
        parts, omitted = await self._source(view, choice, kind)
        fold = MixedFold(view.width) if kind == "numbers" else StateFold(view.width)
        found = await folded(view, fold, parts, self.samples_at_once)
        member_of = choice.sources[0].name if choice.path else None
        if any(each.expired for each in choice.sources) and await self.store.warnings(
            view.vehicle, view.begin, view.end
        ):
            omitted = [*omitted, "expired"]
        return found | {"known": bool(choice.sources), "member_of": member_of, "omitted": omitted}

    async def notifications(self, view: View) -> dict[str, Any]:
        notes = self._stored(view, NOTIFICATION)
        return await folded(view, NotificationFold(view.width), notes, _NOTES_AT_ONCE)

    async def _source(self, view: View, choice: Choice, kind: str) -> tuple[Parts, list[str]]:
        """The samples or their means, and which samples those may leave out."""
        if not choice.sources or not choice.is_plain or choice.is_derived:
            return self._archived(view, choice), []
        [source] = choice.sources
        if source.expired and kind == "numbers" and layout.level_for(view.width) >= layout.MINUTE:
            return self._stored(view, choice.name, view.width), ["not_finite", "instants"]
        if source.count <= FEW_SAMPLES or source.merge or not layout.level_for(view.width):
            return self._stored(view, choice.name), []
        # The store has no means of states, nor of text among numbers.
        if kind != "numbers" or not choice.is_numeric:
            return self._archived(view, choice), []
        instants, are_all = Samples.empty(), True
        if 0 in source.real_levels():
            brief, are_all = await self.store.briefest(
                view.vehicle, choice.name, view.begin, view.end
            )
            instants = brief[brief.beg == brief.end]
        if not are_all and (len(instants) or source.count <= self.samples_at_once):
            return self._archived(view, choice), []

        async def means() -> Parts:
            yield instants, None, None
            async for part in self._stored(view, choice.name, view.width):
                yield part

        return means(), ["not_finite"] if are_all else ["not_finite", "instants"]

    async def _kind(self, view: View, choice: Choice) -> str:
        if not choice.path:
            return "numbers" if choice.kinds & values.NUMBERS else "states"
        # What a member of an object holds is not known until it is read.
        async for samples, _, _ in self._archived(view, choice):
            if len(samples):
                return "numbers" if (samples.kind <= values.UINT).any() else "states"
        return "numbers"

    async def _stored(self, view: View, name: str, min_duration: int = 0) -> Parts:
        async for part in self.store.fetch(view.vehicle, name, view.begin, view.end, min_duration):
            yield part.samples, part.min, part.max

    async def _archived(self, view: View, choice: Choice) -> Parts:
        async for chunk in self.archive.overlapping(view.vehicle, [choice], view.begin, view.end):
            yield chunk.samples, None, None


async def folded(
    view: View, fold: MixedFold | StateFold | NotificationFold, parts: Parts, allowed: int
) -> dict[str, Any]:
    """With too many samples to read at once, `next` is where another request must begin."""
    following = None
    async for samples, low, high in parts:
        if not len(samples):
            continue
        if allowed <= 0 and (first := int(samples.beg.min())) > view.begin:
            following = first
            break
        await asyncio.to_thread(fold.add, samples, low, high)
        allowed -= samples.weight()
    return {"kind": fold.kind, "resolution": view.width, "next": following} | fold.marks()
