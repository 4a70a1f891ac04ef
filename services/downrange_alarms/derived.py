"""Derived channels under limits. No commit has their samples, so they follow from the sources'."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from downrange_alarms.history import History
from downrange_formats.limits import MAX_TIME_US
from downrange_runtime.database import Document
from downrange_telemetry.derived.formulas import Formula, Formulas
from downrange_telemetry.derived.reading import changed_until
from downrange_telemetry.journal import Extents, is_late
from downrange_telemetry.layout import Mask
from downrange_telemetry.neighbours import Neighbours
from downrange_telemetry.samples import Samples


@dataclass(frozen=True)
class Marks:
    """For each one, the `digest` of its formula, and its `last` sample that was judged live.

    The store may be ahead of the journal, so a sample can be worked out for several commits.
    """

    stored: list[Document]
    """The list that is saved with the position."""

    def renew(self, formulas: Collection[Formula]) -> set[str]:
        """Keep these alone. Gives the names of those that have changed or gone."""
        digests = {each.name: each.digest for each in formulas}
        kept = {e["name"]: e for e in self.stored if digests.get(e["name"]) == e["digest"]}
        changed = {each["name"] for each in self.stored} - kept.keys()
        self.stored[:] = [
            kept.get(name) or {"name": name, "digest": digest, "last": -MAX_TIME_US}
            for name, digest in digests.items()
        ]
        return changed

    def take(self, samples: Samples, violating: Collection[str], now_us: int) -> Mask:
        """Which of these sorted samples are live, and have not been counted."""
        marks, is_new = {each["name"]: each for each in self.stored}, np.zeros(len(samples), bool)
        for name, span in samples.spans():
            beg, last = samples.beg[span], marks[name]["last"]
            # The last one changes if a source's packet for that very time comes after the others.
            since = np.array(last + (name in violating))
            is_new[span] = ~is_late(beg, since, now_us)
            if is_new[span].any():
                marks[name]["last"] = int(beg[is_new[span]][-1])
        return is_new


def limited(history: History) -> Formulas:
    return {name: history.formulas[name] for name in history.judge.limited(history.formulas)}


async def with_derived(history: History, extents: Extents) -> Extents:
    """Also where the samples begin that these give to derived channels with limits."""
    changed, parts = extents.channels, [extents]
    for formula in limited(history).values():
        if not (names := changed.keys() & formula.sources):
            continue
        async with Neighbours.open(history.database, history.vehicle, formula.sources) as store:
            for name in names:
                for first, last in extents.spans:
                    first, last = max(first, changed[name][0]), min(last, changed[name][1])
                    if first <= last:
                        span = first, await changed_until(store, formula, name, last)
                        parts.append(Extents({formula.name: span}, [span]))
    return Extents.join(parts)
