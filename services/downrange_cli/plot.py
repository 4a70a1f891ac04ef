"""A picture of one channel: numbers as a line with its band, anything else as states."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from downrange_cli.output import cell
from downrange_telemetry.layout import Floats, Ints

_COLOUR = "#1f6fb2"
_MOST_STATES = 30
_DAY_US = 86_400e6
# Matplotlib would read dollar signs in users' text as mathematics.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "date.epoch": "1970-01-01",
}


def draw(
    table: pa.Table, values: Sequence[Any], title: str, schema: Mapping[str, Any], path: Path
) -> None:
    beg, end = table["beg"].to_numpy(), table["end"].to_numpy()
    numbers = np.array([each if type(each) in (int, float) else np.nan for each in values], float)
    with rc_context(_STYLE):
        figure = Figure(figsize=(11, 4.5), dpi=110, layout="constrained")
        axes = figure.subplots()
        if 2 * np.isfinite(numbers).sum() >= len(numbers):
            _numbers(axes, beg, end, numbers, table["min"].to_numpy(), table["max"].to_numpy())
        else:
            _states(axes, beg, end, values)
        locator = dates.AutoDateLocator(tz="UTC")  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))  # type: ignore[no-untyped-call]
        axes.set(xlabel="UTC", ylabel=cell(schema.get("units")))
        axes.set_title(cell(title), loc="left")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path)


def _numbers(axes: Axes, beg: Ints, end: Ints, val: Floats, low: Floats, high: Floats) -> None:
    # Each sample is a level stretch. A third point breaks the line where no sample follows.
    gap = np.append(beg[1:] > end[:-1], True)
    time = np.column_stack([beg, end, end]).ravel() / _DAY_US

    def stepped(level: Floats) -> Floats:
        return np.column_stack([level, level, np.where(gap, np.nan, level)]).ravel()

    if not np.isnan(low).all():
        floor, roof = (stepped(np.where(np.isnan(each), val, each)) for each in (low, high))
        axes.fill_between(time, floor, roof, color=_COLOUR, alpha=0.3, lw=0.8, label="min to max")
    axes.plot(time, stepped(val), color=_COLOUR, lw=1, label="mean")
    # A short sample on its own would be narrower than a pixel.
    alone = gap & np.append(True, gap[:-1])
    axes.plot(beg[alone] / _DAY_US, val[alone], ".", color=_COLOUR, ms=3)
    if not np.isnan(low).all():
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)


def _states(axes: Axes, beg: Ints, end: Ints, values: Sequence[Any]) -> None:
    stretches: dict[str, list[list[int]]] = {}
    for start, stop, value in zip(beg.tolist(), end.tolist(), values, strict=True):
        label = cell(value)[:40]
        if label not in stretches and len(stretches) >= _MOST_STATES:
            label = "(others)"
        own = stretches.setdefault(label, [])
        if own and start <= own[-1][1]:
            own[-1][1] = max(own[-1][1], stop)
        else:
            own.append([start, stop])
    for row, own in enumerate(stretches.values()):
        bars = [(start / _DAY_US, (stop - start) / _DAY_US) for start, stop in own]
        axes.broken_barh(bars, (row - 0.3, 0.6), color=f"C{row % 10}", lw=0.5)
    axes.set_yticks(range(len(stretches)), list(stretches))
