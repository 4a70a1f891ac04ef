"""`client.frame`: several channels as one pandas frame."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa
from pydantic import model_validator

from downrange import aligning, wire
from downrange.aligning import NONE, Floats, Ints, Numbers, Spans
from downrange.commands import runs
from downrange.messages import Duration, Span, Vehicle
from downrange.publishing_frames import DERIVED, RESOLUTION, UNITS
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL, MAX_FRAME_CELLS, MAX_TIME_US
from downrange_formats.times import format_time
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.validation import suggest

try:
    import pandas as pd
except ImportError:
    raise DownrangeError(
        "A frame needs pandas, which is not installed. Run `pip install pandas`.",
        code="needs_pandas",
    ) from None

if TYPE_CHECKING:
    from downrange.http import Gateway

T = TypeVar("T")
_AT_ONCE = 4
# With numpy's types, one missing value would turn integers into floats, and round the large ones.
_NULLABLE = {
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
    pa.string(): pd.StringDtype(),
}


class FrameQuery(Span):
    vehicle: Vehicle
    channels: list[str]
    resolution: Duration | None = None
    min_max: bool = False
    hold: bool = False

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.min_max and not self.resolution:
            raise ValueError("min_max needs a resolution")
        if self.hold and self.resolution:
            raise ValueError("hold is for raw samples: at a resolution, each value holds already")
        return self


class _Fetched(NamedTuple):
    spans: Spans
    values: Any
    """A pandas array."""
    low: Floats
    """NaN for a sample, and a number for a mean."""
    high: Floats

    def numbers(self) -> Numbers:
        """The finite ones."""
        val = np.full(len(self.low), np.nan)
        if self.values.dtype.kind in "iuf":
            val = self.values.to_numpy(np.float64, na_value=np.nan)
        elif self.values.dtype != pd.StringDtype() and self.values.dtype.kind == "O":
            val[:] = [each if type(each) in (int, float) else np.nan for each in self.values]
        low, high = (np.where(np.isnan(each), val, each) for each in (self.low, self.high))
        return Numbers(*self.spans, val, low, high, ~np.isnan(self.low)).where(np.isfinite(val))


@dataclass(frozen=True)
class _Reader:
    gateway: "Gateway"
    vehicle: int
    begin: int | None
    end: int | None

    @property
    def range(self) -> tuple[int, int]:
        begin = -MAX_TIME_US if self.begin is None else self.begin
        return begin, MAX_TIME_US if self.end is None else self.end

    async def fetch(self, name: str, step: int = 0, span: Sequence[int] = ()) -> _Fetched:
        begin, end = span or (self.begin, self.end)
        path = f"/vehicles/{self.vehicle:d}/samples"
        query = {"channel": name, "begin": begin, "end": end, "min_duration": step}
        query |= {"min_max": bool(step)}
        body = await self.gateway.read(path, query | {"format": "arrow"})
        table = pa.ipc.open_stream(body).read_all()
        if table["val"].type == pa.json_():
            # That text would not tell bytes and NaN from text.
            samples = (await self.gateway.json(path, query))["samples"]
            objects = np.fromiter(map(wire.value_from_json, samples), object, len(samples))
            values = pd.Series(objects, dtype=object).array
            fields = [(n, pa.int64()) for n in ("beg", "end")]
            fields += [(n, pa.float64()) for n in ("min", "max")]
            table = pa.table({n: pa.array([s.get(n) for s in samples], t) for n, t in fields})
        else:
            values = table["val"].to_pandas(types_mapper=_NULLABLE.get).array
        blank = np.broadcast_to(np.nan, len(table))
        low, high = (table[each].to_numpy() if step else blank for each in ("min", "max"))
        return _Fetched(Spans(table["beg"].to_numpy(), table["end"].to_numpy()), values, low, high)

    async def summary(self, name: str, step: int) -> Numbers | _Fetched:
        """The numbers that make each row's mean exact, or the samples of a channel without any.

        A stored mean does not say how much of its time had data. So it cannot be weighed against
        anything else, and serves only where it is a whole row. Other rows are made of samples.
        """
        (begin, end), coarse = self.range, (await self.fetch(name, step)).numbers()
        if not (coarse := coarse.where(coarse.end > coarse.beg)).beg.size:
            exact = await self.fetch(name)
            numbers = exact.numbers().within(begin, end)
            if (lasts := numbers.end > numbers.beg).any():
                return numbers.where(lasts)
            if not len(numbers.beg) and exact.values.dtype.kind not in "iuf":
                return exact
            # Instants have no weight beside other samples, but alone they count alike.
            return numbers._replace(end=numbers.beg + 1)
        is_row = (coarse.beg % step == 0) & (coarse.end == coarse.beg + step)
        is_row &= (coarse.beg >= begin) & (coarse.end <= end)
        parts, samples = [coarse.where(coarse.is_mean & is_row)], coarse.where(~coarse.is_mean)
        others = coarse.where(coarse.is_mean & ~is_row)
        for low, high in aligning.stretches(np.concatenate([others.beg, others.end - 1]), step):
            span = max(low, begin), min(high, end)
            fine = (await self.fetch(name, span=span)).numbers()
            parts += [samples.within(begin, low), fine.within(*span)]
            begin = high
        numbers = aligning.joined([*parts, samples.within(begin, end)])
        return numbers.where(numbers.end > numbers.beg)


async def fetch_frame(gateway: "Gateway", query: FrameQuery) -> pd.DataFrame:
    vehicle = query.vehicle
    run = await gateway.ask(runs.GET, vehicle=vehicle, name=query.run) if query.run else None
    query = query.within(run) if run else query
    listed = (await gateway.json(f"/vehicles/{vehicle:d}/channels"))["channels"]
    known = {each["name"]: each for each in listed}
    if not known:
        raise RefusedError(f"Vehicle {vehicle} has no data.", code="not_found")
    names = list(dict.fromkeys(query.channels or known))
    for name in names:
        if name not in known and name not in INTERNAL:
            message = f"Vehicle {vehicle} has no channel {quote(name)}{suggest(name, known)}."
            raise RefusedError(message, code="not_found")
    reader, step = _Reader(gateway, vehicle, query.begin, query.end), query.resolution

    async def read(name: str) -> Any:
        # The mean of a state's codes would mean nothing.
        if not step or known.get(name, {}).get("labels"):
            return await reader.fetch(name)
        return await reader.summary(name, step)

    found = await _for_each(names, read)
    if step:
        frame = await asyncio.to_thread(_on_a_grid, found, reader.range, step, query.min_max)
        frame.attrs[RESOLUTION] = step
    else:
        frame = await asyncio.to_thread(_raw, found, reader.range[0], query.hold)
    owners = {column: column if column in found else column[:-4] for column in frame.columns}
    frame.attrs[UNITS] = {c: known.get(name, {}).get("units") for c, name in owners.items()}
    if derived := [name for name in names if known.get(name, {}).get("derived")]:
        frame.attrs[DERIVED] = derived
    if run:
        # As text, because `to_parquet` writes `attrs` as JSON.
        frame.attrs["zero"] = format_time(run.zero)
    return frame


async def _for_each(names: Sequence[str], read: Callable[[str], Awaitable[T]]) -> dict[str, T]:
    found, waiting = dict[str, T](), iter(names)

    async def work() -> None:
        for name in waiting:
            found[name] = await read(name)

    workers = [asyncio.create_task(work()) for _ in range(_AT_ONCE)]
    try:
        await asyncio.gather(*workers)
    finally:
        for each in workers:
            each.cancel()
    return {name: found[name] for name in names}


def _raw(channels: dict[str, _Fetched], begin: int, hold: bool) -> pd.DataFrame:
    spans = [each.spans for each in channels.values()]
    if hold:
        spans = [each._replace(beg=np.maximum(each.beg, begin)) for each in spans]
    times, chosen = aligning.own_rows(spans)
    _check_size(times, len(times), len(channels), "a resolution")
    columns = {}
    for (name, fetched), own, rows in zip(channels.items(), spans, chosen, strict=True):
        if hold:
            rows = np.where(rows == NONE, aligning.latest(own, times, times + 1), rows)
        columns[name] = fetched.values.take(rows, allow_fill=True)
    return _frame(columns, _index(times))


def _on_a_grid(
    channels: dict[str, Numbers | _Fetched], within: tuple[int, int], step: int, min_max: bool
) -> pd.DataFrame:
    spans = [each.spans if isinstance(each, _Fetched) else each for each in channels.values()]
    extents = [(s.beg.min(), max(s.end.max() - 1, s.beg.max())) for s in spans if len(s.beg)]
    first = rows = 0
    if extents:
        first = max(int(np.min(extents)), within[0]) // step * step
        last = min(int(np.max(extents)), within[1] - 1)
        rows = (last - first) // step + 1
        _check_size([first, last], rows, len(channels) * (1 + 2 * min_max), "a longer resolution")
    times, columns = first + step * np.arange(rows), {}
    for name, each in channels.items():
        if isinstance(each, _Fetched):
            bounds = np.maximum(times, within[0]), np.minimum(times + step, within[1])
            columns[name] = each.values.take(aligning.latest(each.spans, *bounds), allow_fill=True)
            continue
        columns[name], low, high = aligning.means(each, first, rows, step)
        for column, values in {f"{name}.min": low, f"{name}.max": high}.items() if min_max else ():
            if column in channels:
                message = f"min_max adds the column {quote(column)}, which is also a channel."
                raise RefusedError(f"{message} Ask for the two in separate frames.", code="invalid")
            columns[column] = values
    return _frame(columns, _index(times, pd.Timedelta(np.timedelta64(step, "us"))))


def _check_size(times: Ints | Sequence[int], rows: int, columns: int, remedy: str) -> None:
    if rows * columns > MAX_FRAME_CELLS:
        first, last = (format_time(int(times[at])) for at in (0, -1))
        raise RefusedError(
            f"From {first} to {last}, the frame would have {rows * columns:,} cells; the limit is "
            f"{MAX_FRAME_CELLS:,}. Ask for a shorter range, fewer channels or {remedy}.",
            code="too_large",
        )


def _index(times: Ints, step: Any = None) -> Any:
    return pd.DatetimeIndex(times.astype("datetime64[us]"), step, "UTC", name="time")


def _frame(columns: dict[str, Any], index: Any) -> pd.DataFrame:
    # Without a type, pandas would guess one for objects.
    kinds = {
        name: object if each.dtype.name == "object" else None for name, each in columns.items()
    }
    series = {n: pd.Series(each, dtype=kinds[n], copy=False) for n, each in columns.items()}
    return pd.DataFrame(series, copy=False).set_axis(index)
