"""A picture of a run: stacked bins under the capacity, and below them the passes and losses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from downrange_buckets.profiles import Floats, profile
from downrange_buckets.simulation import Result
from downrange_cli.output import cell
from downrange_formats.plans.units import format_bits
from downrange_formats.times import format_time

_MOST_BINS, _MOST_CORNERS = 12, 6000
_PASS, _LOSS = "#4d4d4d", "#c62828"
# No red: that is the colour of loss.
_COLOURS = [colormaps["tab20"](n) for n in (0, 2, 4, 8, 18, 16, 10, 12, 1, 3, 5, 15)]
_UNITS = ((86_400 * 4, 86_400, "days"), (7200, 3600, "hours"), (300, 60, "minutes"))


def draw(result: Result, report: Mapping[str, Any], path: Path) -> None:
    plan = report["plan"]
    unit, word = next(
        ((u, w) for least, u, w in _UNITS if plan["duration"] > least), (1, "seconds")
    )
    # Matplotlib would read dollar signs in users' text as mathematics.
    with rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(11, 6), dpi=110, layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=(4, 1))
        _volumes(above, result, report, unit)
        _timeline(below, report, unit)
        lost = report["total"]["lost"]
        verdict = f"{format_bits(lost)} lost" if lost else "nothing lost"
        above.set_title(f"{cell(plan['name'])[:80] or 'Plan'}: {verdict}", loc="left")
        start = format_time(plan["start"])[:19] + "Z" if plan["start"] else "the plan's start"
        below.set(xlabel=f"{word} from {start}", xlim=(0, plan["duration"] / unit))
        for axes in above, below:
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path)


def _volumes(axes: Axes, result: Result, report: Mapping[str, Any], unit: int) -> None:
    names = [cell(each["name"])[:30] for each in report["bins"]]
    bins = [profile(result, f"scBin{index}.volume") for index in range(len(names))]
    capacity, total = (profile(result, f"onboard.{each}") for each in ("maxVolume", "volume"))
    t = np.unique(np.concatenate([[report["plan"]["duration"]], capacity.t, *(b.t for b in bins)]))
    if len(t) > _MOST_CORNERS:
        # More than the picture has pixels: keep the fullest and the emptiest of each stretch.
        fullness = np.maximum(total.at(t, before=True), total.at(t))
        parts = np.array_split(np.arange(len(t)), _MOST_CORNERS // 4)
        kept = [part[pick(fullness[part])] for part in parts for pick in (np.argmin, np.argmax)]
        t = t[np.unique([0, *kept, len(t) - 1])]

    def corners(each: Any) -> Floats:
        return np.column_stack([each.at(t, before=True), each.at(t)]).ravel()

    layers = [corners(each) for each in bins]
    if len(layers) > _MOST_BINS:
        layers[_MOST_BINS - 1 :] = [np.sum(layers[_MOST_BINS - 1 :], axis=0)]
        names[_MOST_BINS - 1 :] = ["the other bins"]
    x = np.repeat(t, 2) / unit
    areas = axes.stackplot(x, *layers, colors=_COLOURS, alpha=0.85, lw=0)
    [line] = axes.plot(x, corners(capacity), color="black", ls="--", lw=1.2)
    axes.set(ylim=(0, None), ylabel="on board")
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda bits, _: format_bits(bits)))
    idle = Patch(color=_PASS, alpha=0.25)
    axes.legend(
        [line, *reversed(areas), Patch(color=_PASS), idle, Patch(color=_LOSS)],
        ["capacity", *reversed(names), "link used", "link unused", "loss"],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )


def _timeline(axes: Axes, report: Mapping[str, Any], unit: int) -> None:
    def bars(items: list[Any], row: int, heights: Any, colour: str, alpha: float = 1) -> None:
        base = row + 0.35
        boxes = [
            [(x / unit, y) for x, y in ((a, base), (b, base), (b, base - h), (a, base - h))]
            for (a, b), h in zip(((e["beg"], e["end"]) for e in items), heights, strict=False)
        ]
        # The edge keeps an instant, or a short pass in a long plan, visible.
        axes.add_collection(PolyCollection(boxes, color=colour, alpha=alpha, lw=1))

    passes = report["passes"]
    bars(passes, 0, [0.7] * len(passes), _PASS, 0.25)
    bars(passes, 0, [0.7 * each["use"] for each in passes], _PASS)
    kinds = ("refused", "overwritten", "deleted_unsent")
    for row, kind in enumerate(kinds, 1):
        losses = [each for each in report["losses"] if each["kind"] == kind]
        bars(losses, row, [0.7] * len(losses), _LOSS)
    labels = [f"{kind.replace('_', ' ')} {format_bits(report['total'][kind])}" for kind in kinds]
    axes.set_yticks(range(4), [f"passes {format_bits(report['total']['downlinked'])}", *labels])
    axes.set_ylim(3.6, -0.6)
