"""Working a formula out from its sources' samples, a column at a time. It does no I/O.

A formula of one channel has a sample for each of that channel's. One of several has a sample
wherever any of them begins one, as long as all of them hold a value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from downrange_telemetry import members, values
from downrange_telemetry.derived.functions import POINTWISE, over_time
from downrange_telemetry.derived.tree import (
    Call,
    Node,
    Number,
    OverTime,
    Source,
    is_truth,
    operands,
)
from downrange_telemetry.layout import Floats, Ints, Mask
from downrange_telemetry.samples import Samples, run_heads
from downrange_telemetry.values import BOOL, FLOAT, TEXT

_NONE = Samples.empty()


@dataclass(frozen=True, slots=True)
class _Signal:
    beg: Ints
    end: Ints
    value: Floats
    is_known: Mask
    """A sample without a value stays until the end, because it still ends the one before it."""

    def __getitem__(self, which: Ints | slice) -> Self:
        return type(self)(self.beg[which], self.end[which], self.value[which], self.is_known[which])


def evaluate(name: str, node: Node, sources: Mapping[str, Samples]) -> Samples:
    """From each source's samples, in canonical order."""
    with np.errstate(all="ignore"):
        signal = _signal(node, sources)
    kind, bits, is_known = FLOAT, signal.value.view(np.int64), signal.is_known
    if is_truth(node):
        kind, bits = BOOL, (signal.value != 0).astype(np.int64)
        is_known = is_known & ~np.isnan(signal.value)
    chn, kinds = np.zeros(len(bits), np.int64), np.full(len(bits), kind, np.uint8)
    return Samples([name], chn, signal.beg, signal.end, kinds, bits, ())[is_known]


def _signal(node: Node, sources: Mapping[str, Samples]) -> _Signal:
    if isinstance(node, Source):
        return _source(node, sources.get(node.name, _NONE))
    if isinstance(node, OverTime):
        return _over_time(node, _signal(node.argument, sources))
    parts = operands(node)
    signals = _aligned([_signal(each, sources) for each in parts])
    columns: dict[Node, Floats] = {p: s.value for p, s in zip(parts, signals, strict=True)}
    is_known = reduce(np.logical_and, (each.is_known for each in signals))
    return replace(signals[0], value=_column(node, columns), is_known=is_known)


def _source(source: Source, samples: Samples) -> _Signal:
    if source.path:
        samples, has_it = members.taken(samples, source.path)
        signal = _source(replace(source, path=""), samples)
        return replace(signal, is_known=signal.is_known & has_it)
    kind, bits = samples.kind, samples.bits
    if source.state is not None:
        same = [place for place, each in enumerate(samples.pool) if each == source.state]
        value = ((kind == TEXT) & np.isin(bits, same)).astype(np.float64)
        return _Signal(samples.beg, samples.end, value, np.ones(len(value), bool))
    value = values.numbers(kind, bits)
    if source.is_sifted:
        return _Signal(samples.beg, samples.end, value, np.isfinite(value))
    return _Signal(samples.beg, samples.end, np.where(kind == BOOL, bits, value), kind < TEXT)


def _over_time(node: OverTime, signal: _Signal) -> _Signal:
    at = np.flatnonzero(signal.is_known & np.isfinite(signal.value))
    value, is_known = np.full(len(signal.beg), np.nan), np.zeros(len(signal.beg), bool)
    own = signal[at]
    value[at], is_known[at] = over_time(node.function, node.window_us, own.beg, own.value)
    return replace(signal, value=value, is_known=is_known)


def _aligned(signals: Sequence[_Signal]) -> Sequence[_Signal]:
    """At the same times. A value holds until its end, or until its channel's next one begins."""
    if len(signals) == 1:
        return signals
    if not all(len(each.beg) for each in signals):
        return [each[:0] for each in signals]
    beg = signals[0].beg
    if not (run_heads(beg).all() and all(np.array_equal(beg, each.beg) for each in signals)):
        beg = np.sort(np.concatenate([each.beg for each in signals]), kind="stable")
        beg = beg[run_heads(beg) & (beg >= max(each.beg[0] for each in signals))]
        signals = [each[each.beg.searchsorted(beg, "right") - 1] for each in signals]
    end = reduce(np.minimum, (each.end for each in signals))
    np.minimum(end[:-1], beg[1:], out=end[:-1])
    # An instant holds at its own time.
    return [
        _Signal(beg, end, each.value, each.is_known & ((each.end > beg) | (each.beg == beg)))
        for each in signals
    ]


def _column(node: Node, columns: Mapping[Node, Floats]) -> Floats:
    if isinstance(node, Number):
        return np.array(node.value, np.float64)
    if not isinstance(node, Call):
        return columns[node]
    arguments = [_column(each, columns) for each in node.arguments]
    return np.asarray(POINTWISE[node.function].work(*arguments), np.float64)
