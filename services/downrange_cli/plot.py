"""A picture of one channel, or of its runs: numbers as lines with bands, all else as states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from downrange.run_messages import Run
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
Place = Callable[[Any], Any]
"""From microseconds since 1970 to the time axis."""


@dataclass(frozen=True, slots=True)
class Trace:
    table: pa.Table
    values: Sequence[Any]
    run: Run | None = None
    span: tuple[int | None, int | None] | None = None
    """What its samples are cut to, so that a long one does not reach into the next run."""

    def times(self) -> tuple[Ints, Ints]:
        beg, end = self.table["beg"].to_numpy(), self.table["end"].to_numpy()
        return (beg.clip(*self.span), end.clip(*self.span)) if self.span else (beg, end)

    def numbers(self) -> Floats:
        return np.array([e if type(e) in (int, float) else np.nan for e in self.values], float)

    def place(self, is_elapsed: bool) -> Place:
        zero, unit = (self.run.zero, 1e6) if self.run and is_elapsed else (0, _DAY_US)
        return lambda time: (time - zero) / unit


def draw(
    traces: Sequence[Trace], title: str, schema: Mapping[str, Any], path: Path, is_elapsed: bool
) -> None:
    numbers = np.concatenate([each.numbers() for each in traces])
    if len(traces) == 1 and traces[0].run:
        title += f", run {traces[0].run.name}"
    with rc_context(_STYLE):
        figure = Figure(figsize=(11, 4.5), dpi=110, layout="constrained")
        axes = figure.subplots()
        if 2 * np.isfinite(numbers).sum() >= len(numbers):
            for number, each in enumerate(traces):
                _numbers(axes, each, each.place(is_elapsed), _colour(number, traces))
        else:
            _states(axes, traces, is_elapsed)
        if len(traces) > 1:
            lines = [Line2D([], [], **_colour(number, traces)) for number in range(len(traces))]
            labels = [cell(each.run and each.run.name) for each in traces]
            figure.legend(lines, labels, loc="outside right upper", frameon=False)
        elif axes.get_legend_handles_labels()[1][1:]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        _time_axis(axes, is_elapsed)
        axes.set_ylabel(cell(schema.get("units")))
        axes.set_title(cell(title), loc="left")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path)


def _colour(number: int, traces: Sequence[Trace]) -> dict[str, Any]:
    dashes = ("-", "--", ":", "-.")[number // 10 % 4]
    return {"color": f"C{number % 10}" if len(traces) > 1 else _COLOUR, "ls": dashes}


def _time_axis(axes: Axes, is_elapsed: bool) -> None:
    if is_elapsed:
        low, high = axes.get_xlim()
        axes.axvline(0, color="0.4", lw=0.8, zorder=0)
        axes.set(xlabel="Seconds from T-0", xlim=(low, high))
        return
    locator = dates.AutoDateLocator(tz="UTC")  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))  # type: ignore[no-untyped-call]
    axes.set_xlabel("UTC")


def _numbers(axes: Axes, trace: Trace, place: Place, style: Mapping[str, Any]) -> None:
    (beg, end), val, colour = trace.times(), trace.numbers(), style["color"]
    low, high = trace.table["min"].to_numpy(), trace.table["max"].to_numpy()
    # Each sample is a level stretch. A third point breaks the line where no sample follows.
    gap = np.append(beg[1:] > end[:-1], True)
    time = place(np.column_stack([beg, end, end]).ravel())

    def stepped(level: Floats) -> Floats:
        return np.column_stack([level, level, np.where(gap, np.nan, level)]).ravel()

    if not np.isnan(low).all():
        floor, roof = (stepped(np.where(np.isnan(each), val, each)) for each in (low, high))
        axes.fill_between(time, floor, roof, color=colour, alpha=0.3, lw=0.8, label="min to max")
    axes.plot(time, stepped(val), lw=1, label="mean", **style)
    # A short sample on its own would be narrower than a pixel.
    alone = gap & np.append(True, gap[:-1])
    axes.plot(place(beg[alone]), val[alone], ".", color=colour, ms=3)


def _states(axes: Axes, traces: Sequence[Trace], is_elapsed: bool) -> None:
    """A row for each value. Runs share a row's height, each in its own colour."""
    rows: dict[str, int] = {}
    height = 0.6 / len(traces)
    for number, trace in enumerate(traces):
        stretches: dict[int, list[list[int]]] = {}
        beg, end = trace.times()
        for start, stop, value in zip(beg.tolist(), end.tolist(), trace.values, strict=True):
            label = cell(value)[:40]
            if label not in rows and len(rows) >= _MOST_STATES:
                label = "(others)"
            own = stretches.setdefault(rows.setdefault(label, len(rows)), [])
            if own and start <= own[-1][1]:
                own[-1][1] = max(own[-1][1], stop)
            else:
                own.append([start, stop])
        place = trace.place(is_elapsed)
        for row, own in stretches.items():
            bars = [(place(start), place(stop) - place(start)) for start, stop in own]
            colour = f"C{(number if len(traces) > 1 else row) % 10}"
            axes.broken_barh(
                bars, (row + 0.3 - (number + 1) * height, height), color=colour, lw=0.5
            )
    axes.set_yticks(range(len(rows)), list(rows))
