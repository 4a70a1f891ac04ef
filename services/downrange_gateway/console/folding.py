"""Any number of samples, folded into as many marks as a plot has room for.

Time is cut into equal columns, counted from 1970 so that they stay put when the view pans. A
mark reaches from its first sample's begin to its last one's end, and so a gap stays a gap.
"""

from typing import Any

import numpy as np
import orjson

from downrange import wire
from downrange_telemetry import layout, values
from downrange_telemetry.layout import Floats
from downrange_telemetry.samples import Samples, ranks, run_heads, run_starts

STATES_IN_A_COLUMN = 4
NOTES_SINGLY = 200
_TEXT = 500
_GRAVE = ("error", "critical", "fatal", "severe", "distress", "alarm")


def column_width(span: int, points: int) -> int:
    """A whole number of the store's cells, so that no cell lies in two columns."""
    width = max(1, -(-span // points))
    level = layout.level_for(width)
    cell = layout.SYN_US[level] if level else 1
    return -(-width // cell) * cell


class NumberFold:
    """For each column, the time-weighted mean and the extremes of the finite numbers."""

    kind = "numbers"

    def __init__(self, width: int) -> None:
        self._width = width
        self._keys = self._beg = self._end = np.zeros(0, np.int64)
        self._val = self._min = self._max = self._weight = np.zeros(0)
        # The least and the most of the samples' bits, which are equal in a mark of one integer.
        self._least = self._most = np.zeros(0, np.int64)

    def add(self, samples: Samples, mins: Floats | None = None, maxs: Floats | None = None) -> None:
        """`mins` and `maxs` are the extremes of samples that are means, and otherwise NaN."""
        val = _numbers(samples)
        low = val if mins is None else np.fmin(mins, val)
        high = val if maxs is None else np.fmax(maxs, val)
        lasts = samples.end - samples.beg
        # A sample that is wider than a column is a mark of its own, beside the column's others.
        keys = 2 * (samples.beg // self._width) + (lasts > self._width)
        old = self._keys, self._beg, self._end, self._val, self._min, self._max, self._weight
        new = keys, samples.beg, samples.end, val, low, high, np.maximum(lasts, 1)
        finite, is_real = np.isfinite(val), samples.kind == values.FLOAT
        bits = np.where(is_real, 0, samples.bits), np.where(is_real, 1, samples.bits)
        pairs = zip((*old, self._least, self._most), (*new, *bits), strict=True)
        joined: list[Any] = [np.concatenate([a, b[finite]]) for a, b in pairs]
        order = np.argsort(joined[0], kind="stable")
        keys, beg, end, val, low, high, weight, least, most = (each[order] for each in joined)
        starts = run_starts(keys)
        self._keys, self._weight = keys[starts], np.add.reduceat(weight, starts)
        self._beg, self._min, self._least = (
            np.minimum.reduceat(e, starts) for e in (beg, low, least)
        )
        self._end, self._max, self._most = (
            np.maximum.reduceat(e, starts) for e in (end, high, most)
        )
        shares = weight / np.repeat(self._weight, np.diff(starts, append=len(keys)))
        with np.errstate(over="ignore"):
            self._val = np.clip(np.add.reduceat(val * shares, starts), self._min, self._max)

    def marks(self) -> dict[str, list[Any]]:
        order = np.argsort(self._beg, kind="stable")
        columns = self._beg, self._end, self._val, self._min, self._max
        names = "beg", "end", "val", "min", "max"
        return {name: each[order].tolist() for name, each in zip(names, columns, strict=True)}

    def digits(self) -> list[str | None]:
        """For each mark that is one integer too large for a double, that integer."""
        order = np.argsort(self._beg, kind="stable")
        is_wide = (self._least == self._most) & (np.abs(self._val) >= 2**53)
        columns = (each[order].tolist() for each in (is_wide, self._least, self._val))
        return [
            str(bits % 2**64 if val > 0 else bits) if wide else None
            for wide, bits, val in zip(*columns, strict=True)
        ]


class StateFold:
    """Runs of one value. A column keeps a few different ones, however short they are."""

    kind = "states"

    def __init__(self, width: int) -> None:
        self._width = width
        self._columns: dict[int, dict[str, list[int]]] = {}

    def add(self, samples: Samples, *_: Floats | None) -> None:
        kind, bits = values.identities(samples.kind, samples.bits, samples.pool)
        column = samples.beg // self._width
        order = np.lexsort((bits, kind, column))
        starts = run_starts(column[order], kind[order], bits[order])
        beg = np.minimum.reduceat(samples.beg[order], starts)
        end = np.maximum.reduceat(samples.end[order], starts)
        counts, firsts = np.diff(starts, append=len(order)), order[starts]
        # Prefer the value that lasts past the column's end, and then the rarest ones.
        column = column[firsts]
        ranked = np.lexsort((counts, end <= (column + 1) * self._width, column))
        kept = ranked[ranks(run_heads(column[ranked])) < STATES_IN_A_COLUMN]
        texts = map(_text, samples[firsts[kept]].values())
        found = zip(*(each[kept].tolist() for each in (column, beg, end)), texts, strict=True)
        for index, low, high, text in found:
            held = self._columns.setdefault(index, {})
            if text in held or len(held) < STATES_IN_A_COLUMN:
                span = held.setdefault(text, [low, high])
                span[:] = min(span[0], low), max(span[1], high)

    def marks(self) -> dict[str, list[Any]]:
        columns = self._columns.values()
        found = ((beg, end, text) for held in columns for text, (beg, end) in held.items())
        runs: list[list[Any]] = []
        for beg, end, text in sorted(found):
            if runs and runs[-1][2] == text and beg <= runs[-1][1]:
                runs[-1][1] = max(runs[-1][1], end)
            else:
                runs.append([beg, end, text])
        return {name: [run[i] for run in runs] for i, name in enumerate(("beg", "end", "val"))}


class MixedFold:
    """All that a channel of numbers may hold. A mean would hide instants, and text has none."""

    kind = "numbers"

    def __init__(self, width: int) -> None:
        self._lasting, self._instants = NumberFold(width), NumberFold(width)
        self._others = StateFold(width)

    def add(self, samples: Samples, mins: Floats | None = None, maxs: Floats | None = None) -> None:
        is_number, lasts = np.isfinite(_numbers(samples)), samples.end > samples.beg
        if (chosen := is_number & lasts).any():
            extremes = (None if each is None else each[chosen] for each in (mins, maxs))
            self._lasting.add(samples[chosen], *extremes)
        for fold, chosen in (self._instants, is_number & ~lasts), (self._others, ~is_number):
            if chosen.any():
                fold.add(samples[chosen])

    def marks(self) -> dict[str, Any]:
        """`instants` and `digits` refer to marks by their place."""
        lasting, instants = self._lasting.marks(), self._instants.marks()
        joined = {name: lasting[name] + instants[name] for name in lasting}
        digits = self._lasting.digits() + self._instants.digits()
        order = sorted(range(len(digits)), key=joined["beg"].__getitem__)
        return {name: [column[i] for i in order] for name, column in joined.items()} | {
            "instants": [at for at, i in enumerate(order) if i >= len(lasting["beg"])],
            "digits": {str(at): digits[i] for at, i in enumerate(order) if digits[i]},
            "others": self._others.marks(),
        }


class NotificationFold:
    """Notifications. After the first `singly`, those of one level in one column are merged."""

    kind = "notifications"

    def __init__(self, width: int, singly: int = NOTES_SINGLY) -> None:
        self._width, self._singly = width, singly
        self._found: dict[tuple[int, int, str], dict[str, Any]] = {}

    def add(self, samples: Samples, *_: Floats | None) -> None:
        columns = samples.beg.tolist(), samples.end.tolist(), samples.values()
        for beg, end, note in zip(*columns, strict=True):
            note = note if isinstance(note, dict) else {"text": note}
            said = _text(note.get("severity", "info")).lower()
            level = "error" if said in _GRAVE else "warning" if said.startswith("warn") else "info"
            key = min(len(self._found), self._singly), beg // self._width, level
            if key not in self._found:
                self._found[key] = {"beg": beg, "end": end, "level": level, "count": 0} | {
                    name: _text(note.get(name, "")) for name in ("severity", "source", "text")
                }
            self._found[key]["count"] += 1

    def marks(self) -> dict[str, list[Any]]:
        return {"notifications": sorted(self._found.values(), key=lambda each: each["beg"])}


def _numbers(samples: Samples) -> Floats:
    val = values.numbers(samples.kind, samples.bits)
    return np.where(samples.kind == values.BOOL, samples.bits != 0, val)


def _text(value: Any) -> str:
    value = wire.plain(value)
    text = value if isinstance(value, str) else orjson.dumps(value).decode()
    return text if len(text) <= _TEXT else text[:_TEXT] + "…"
