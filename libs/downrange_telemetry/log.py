"""A vehicle's log: its events and all other notifications, which are samples of one channel."""

from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from typing import Any

from downrange_formats.limits import NOTIFICATION
from downrange_telemetry.reader import SampleReader

Entry = dict[str, Any]
_FIRST_LOOK_US = 600 * 10**6


@dataclass(frozen=True, slots=True)
class Log:
    """The entries that overlap a range. Letter case does not matter in the filters."""

    reader: SampleReader
    vehicle: int
    begin: int | None
    end: int | None
    severities: Collection[str]
    contains: str
    """In an entry's text or its source."""

    async def entries(self, since: int | None = None) -> AsyncIterator[Entry]:
        severities = {each.casefold() for each in self.severities}
        wanted, begin = self.contains.casefold(), self.begin if since is None else since
        async for part in self.reader.fetch(self.vehicle, NOTIFICATION, begin, self.end):
            found = part.samples
            for beg, end, value in zip(
                found.beg.tolist(), found.end.tolist(), found.values(), strict=True
            ):
                entry = {"severity": "info", "source": "operator"} | value
                if (not severities or entry["severity"].casefold() in severities) and any(
                    wanted in entry[key].casefold() for key in ("text", "source")
                ):
                    yield entry | {"beg": beg, "end": end}

    async def latest(self, count: int) -> AsyncIterator[Entry]:
        """It reads ever further back, so a glance at a long log takes no longer than at a short."""
        channel = await self.reader.channel(self.vehicle, NOTIFICATION)
        first = channel.first if self.begin is None else max(channel.first, self.begin)
        last = channel.last if self.end is None else min(channel.last, self.end)
        since, span, found = None, _FIRST_LOOK_US, 0
        while channel.count and found < count and since != first:
            since, span = max(first, last - span), 16 * span
            # A long note that began before is not among the latest just because it overlaps.
            begs = [each["beg"] async for each in self.entries(since)]
            found = len(begs) if since == first else sum(beg >= since for beg in begs)
        if found:
            # Counted first and then read again, because an entry may be as large as any sample.
            left_out = max(0, len(begs) - count)
            async for entry in self.entries(since):
                if -count <= (left_out := left_out - 1) < 0:
                    yield entry
