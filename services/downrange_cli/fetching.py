"""`telemetry fetch`: one request, and the ways to show its answer."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from downrange import Client, RefusedError
from downrange.reading import sample_query
from downrange.run_messages import Run
from downrange_cli.output import print_table, say, write_stream
from downrange_cli.spans import format_elapsed
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL
from downrange_formats.times import format_time
from downrange_runtime.validation import suggest

PLOT_SAMPLES = 20_000
PLOT_CELLS = 1_000
_NUMERIC = ("int", "float", "time")


@dataclass(frozen=True, slots=True)
class Fetch:
    client: Client
    vehicle: int
    channel: str
    begin: int | None
    end: int | None
    min_duration: int | None
    min_max: bool
    run: Run | None = None
    """`begin` and `end` lie within it."""

    async def copy(self, form: str, times: str) -> None:
        """Pass the gateway's answer on as it comes, so that any size fits."""
        query = sample_query(
            self.channel, self.begin, self.end, self.min_duration or 0, self.min_max
        )
        query |= {"times": times} if times != "us" else {}
        query |= {"run": self.run.name} if self.run and times == "elapsed" else {}
        chunks = self.client.gateway.chunks(
            f"/vehicles/{self.vehicle}/samples", query | {"format": form}
        )
        size = await write_stream(chunks, end=b"\n" if form == "json" else b"")
        # An answer this short may be no more than its frame.
        if size < 512 and not len(await self._fetch(self.min_duration or 0)):
            say(await self.why_empty())

    async def table(self) -> None:
        table = await self._fetch(self.min_duration or 0)
        columns = [map(format_time, table[name].to_pylist()) for name in ("beg", "end")]
        bounds = [table[name].to_pylist() for name in ("min", "max") if self.min_max]
        header = table.column_names[: 3 + len(bounds)]
        if run := self.run:
            header.insert(0, "elapsed")
            columns.insert(0, map(format_elapsed, (table["beg"].to_numpy() - run.zero).tolist()))
        print_table(header, zip(*columns, _values(table), *bounds, strict=True))
        if not len(table):
            say(await self.why_empty())

    async def drawable(self, entry: dict[str, Any]) -> pa.Table:
        return await self._fetch(
            self._resolution(entry) if self.min_duration is None else self.min_duration
        )

    def _resolution(self, entry: dict[str, Any]) -> int:
        """Real samples while a picture can show them, and else about as many as it has pixels."""
        if entry.get("type") not in _NUMERIC or not entry["samples"]:
            return 0
        begin = entry["beg"] if self.begin is None else max(self.begin, entry["beg"])
        end = entry["end"] if self.end is None else min(self.end, entry["end"])
        share = (end - begin) / max(1, entry["end"] - entry["beg"])
        return int(end - begin) // PLOT_CELLS if entry["samples"] * share > PLOT_SAMPLES else 0

    async def _fetch(self, min_duration: int) -> pa.Table:
        return await self.client.fetch(
            self.vehicle,
            self.channel,
            begin=self.begin,
            end=self.end,
            min_duration=min_duration,
            min_max=True,
        )

    async def channels(self) -> dict[str, dict[str, Any]]:
        return {each["name"]: each for each in await self.client.channels(self.vehicle)}

    async def why_empty(self) -> str:
        known = await self.channels()
        entry = known.get(self.channel)
        if not known:
            return f"Vehicle {self.vehicle} has no data."
        if not entry and self.channel not in INTERNAL:
            nearest = suggest(self.channel, known)
            return f"Vehicle {self.vehicle} has no channel {quote(self.channel)}{nearest}."
        if self.min_duration and (not entry or entry.get("type") not in _NUMERIC):
            return "Only numbers are averaged: fetch this channel without --min-duration."
        if not entry or not entry["samples"]:
            return "No samples."
        return (
            "No samples in that range. The channel has data from "
            f"{format_time(entry['beg'])} to {format_time(entry['end'])}."
        )


async def plot_all(requests: Sequence[Fetch], path: Path, in_utc: bool = False) -> None:
    """One channel. Its runs are overlaid at their zeros, unless UTC is asked for."""
    from downrange_cli.plot import Trace, draw

    first, traces, reasons = requests[0], [], []
    entry = (await first.channels()).get(first.channel, {})
    for each in requests:
        if len(table := await each.drawable(entry)):
            span = each.begin, each.end
            traces.append(Trace(table, _values(table), each.run, span if each.run else None))
        else:
            reasons.append((f"{each.run.name}: " if each.run else "") + await each.why_empty())
    if not traces:
        raise RefusedError(f"Nothing to plot. {reasons[0]}")
    for reason in reasons:
        say(f"Warning: {reason}")
    title = f"{first.channel}, vehicle {first.vehicle}"
    draw(traces, title, entry, path, is_elapsed=bool(first.run) and not in_utc)


def _values(table: pa.Table) -> list[Any]:
    values: list[Any] = table["val"].to_pylist()
    return list(map(json.loads, values)) if table["val"].type == pa.json_() else values
