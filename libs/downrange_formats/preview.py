"""What an import understood of a file: its time, its span, its channels, and what is doubtful."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO, TypeGuard

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from downrange_formats.errors import quote
from downrange_formats.frames import SCHEMA_KEY, holds_packets, is_time
from downrange_formats.strays import Core, find_core
from downrange_formats.tables import Findings, TableFormat, TableOptions, read_table
from downrange_formats.tables.doubts import doubt_times
from downrange_formats.times import format_time, now_us
from downrange_formats.units import units_from_name

Batches = Iterator[list[pa.Table]]
_STRETCH_US = 600 * 10**6
_MOST_WARNINGS = 100


@dataclass(slots=True)
class _Channel:
    units: str | None = None
    samples: int = 0
    types: set[str] = field(default_factory=set)

    @property
    def type(self) -> str:
        if self.types == {"int", "float"}:
            return "float"
        return "mixed" if len(self.types) > 1 else min(self.types)


class SampleTally:
    """Grows with each batch of frames that passes through `watching`."""

    def __init__(self) -> None:
        self.beg: int | None = None
        self.end: int | None = None
        """The last time that a sample begins or, if the file says so, ends at."""
        self.last_beg: int | None = None
        self.step_us: int | None = None
        self.channels: dict[str, _Channel] = {}
        self.clashes: dict[str, int] = {}
        """Channels that have two values at one instant, and the first such instant."""
        # For each ten minutes that have rows: the first time, the last, and how many.
        self._stretches: dict[int, tuple[int, int, int]] = {}

    def watching(self, batches: Iterable[list[pa.Table]]) -> Batches:
        for batch in batches:
            times = [self._add(frame) for frame in batch if not holds_packets(frame)]
            if len(distinct := np.unique(np.concatenate([np.zeros(0, np.int64), *times]))):
                self._add_times(distinct)
            yield batch

    def core(self) -> Core:
        """There must be samples."""
        stretches = np.array([self._stretches[key] for key in sorted(self._stretches)], np.int64)
        return find_core(*stretches.T)

    def described(self) -> dict[str, Any]:
        channels = [
            {
                "name": name,
                "type": each.type,
                "units": each.units or units_from_name(name),
                "samples": each.samples,
            }
            for name, each in self.channels.items()
        ]
        return {"beg": self.beg, "end": self.end, "channels": channels}

    def _add(self, frame: pa.Table) -> NDArray[np.int64]:
        """Gives the times of the rows that have a sample."""
        beg = frame.column(0).to_numpy()
        is_filled, repeats = np.zeros(len(beg), bool), _repeats(beg)
        is_full = False
        for column, values in zip(frame.schema, frame.columns, strict=True):
            if is_time(column) or values.null_count == len(values):
                continue
            if not (is_full := is_full or not values.null_count):
                is_filled |= values.is_valid().to_numpy()
            self._add_channel(column, len(values) - values.null_count)
            if len(repeats) and column.name not in self.clashes:
                self._find_clash(column.name, beg, values, repeats)
        is_filled |= is_full
        if frame.num_columns > 1 and is_time(frame.field(1)):
            last = pc.max(frame.column(1).filter(is_filled)).as_py()
            self.end = max(filter(_is_given, (self.end, last)), default=None)
        return np.asarray(beg[is_filled])

    def _add_channel(self, column: pa.Field, samples: int) -> None:
        channel = self.channels.setdefault(column.name, _Channel())
        schema = json.loads((column.metadata or {}).get(SCHEMA_KEY, "{}"))
        channel.samples += samples
        channel.units = channel.units or schema.get("units")
        channel.types.add(schema.get("type") or _type_name(column.type))

    def _find_clash(
        self, name: str, beg: NDArray[np.int64], values: pa.ChunkedArray, repeats: NDArray[np.int64]
    ) -> None:
        own = values.take(repeats).combine_chunks()
        own = getattr(own, "storage", own)
        times, own = beg[repeats][own.is_valid().to_numpy(False)], own.drop_null()
        codes = own.dictionary_encode().indices.to_numpy()
        if len(found := np.flatnonzero((np.diff(times) == 0) & (np.diff(codes) != 0))):
            self.clashes[name] = int(times[found[0]])

    def _add_times(self, times: NDArray[np.int64]) -> None:
        self.beg = min(filter(_is_given, (self.beg, int(times[0]))))
        self.last_beg = max(filter(_is_given, (self.last_beg, int(times[-1]))))
        self.end = max(filter(_is_given, (self.end, self.last_beg)))
        if self.step_us is None and len(times) > 1:
            self.step_us = int(np.median(np.diff(times)))
        keys, starts, counts = np.unique(
            times // _STRETCH_US, return_index=True, return_counts=True
        )
        columns = keys, times[starts], times[starts + counts - 1], counts
        for key, first, last, count in zip(*(each.tolist() for each in columns), strict=True):
            old = self._stretches.get(key, (first, last, 0))
            self._stretches[key] = min(first, old[0]), max(last, old[1]), count + old[2]


def _is_given(time: int | None) -> TypeGuard[int]:
    return time is not None


def _repeats(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """The rows that share their time with another, in order of time."""
    if (np.diff(times) > 0).all():
        return np.zeros(0, np.int64)
    order = np.argsort(times, kind="stable")
    is_same = np.diff(times[order]) == 0
    return np.asarray(order[np.append(is_same, False) | np.append(False, is_same)])


def _type_name(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return "int" if pa.types.is_integer(kind) else "float"
    return {pa.bool_(): "bool", pa.string(): "text", pa.binary(): "bytes"}.get(kind, "object")


def describe(time: dict[str, Any], tally: SampleTally, warnings: Iterable[str]) -> dict[str, Any]:
    """The answer of `import --dry-run`."""
    said = list(dict.fromkeys(warnings))
    if len(said) > _MOST_WARNINGS:
        said[_MOST_WARNINGS:] = [f"There are {len(said) - _MOST_WARNINGS:,} more warnings."]
    ends = tally.beg, tally.last_beg
    if tally.beg is not None and (core := tally.core()) != ends:
        stray = tally.beg if tally.beg < core.first else tally.last_beg or 0
        said.append(
            f"The time {format_time(stray)} lies far from the others, which run from "
            f"{format_time(core.first)} to {format_time(core.last)}."
        )
    unknown = dict.fromkeys(("field", "unit", "zone", "epoch"))
    return {"time": unknown | time, **tally.described(), "warnings": said}


class Table:
    """A table's file, which may be read several times. It describes the last reading."""

    def __init__(self, file: BinaryIO, form: TableFormat, options: TableOptions) -> None:
        self._file, self._form, self._options = file, form, options
        self.findings, self.samples = Findings(), SampleTally()

    def read(self) -> Batches:
        self._file.seek(0)
        self.findings, self.samples = Findings(), SampleTally()
        frames = read_table(self._file, self._form, self._options, self.findings)
        yield from self.samples.watching(frames)

    def line_of(self, time: int) -> int | None:
        """Of the earliest or the latest row."""
        ends = self.findings.earliest, self.findings.latest
        return next((each[1] for each in ends if each and each[0] == time), None)

    def preview(self) -> dict[str, Any]:
        found, tally = self.findings, self.samples
        warnings = list(found.warnings.values())
        if tally.beg is not None and tally.end is not None:
            warnings += doubt_times(found.time, tally.beg, tally.end, tally.step_us, now_us())
        if clashes := list(tally.clashes.items()):
            others = f" So do {len(clashes) - 1:,} more channels." * (len(clashes) > 1)
            warnings.append(
                f"{quote(clashes[0][0])} has several values at one instant, as at "
                f"{format_time(clashes[0][1])}, and means will mix them.{others} If the table "
                "has several series, name the column that tells them apart with --series."
            )
        return describe(found.time, tally, warnings) | {"tool": found.tool}
