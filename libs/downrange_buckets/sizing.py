"""The smallest recorder, or the lowest link rate, at which a plan loses nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from downrange_buckets import plan as p
from downrange_buckets.exact import STEP, VOLUME_STEP, VOLUME_TIE
from downrange_buckets.passes import describe
from downrange_buckets.plan import Plan, PlanError
from downrange_buckets.simulation import Pass, Result, simulate

Sized: TypeAlias = Literal["recorder", "link"]

MOST_MISS_WORK = 5_000_000
_UNLIMITED = 10**18
_NAMING = "id", "name", "station", "beg", "end"


def size(
    plan: Plan,
    what: Sized,
    bins: Sequence[int | str] = (),
    *,
    constant: bool = False,
    miss: int = 0,
) -> dict[str, Any]:
    """A whole number at which `bins` (default: all) lose nothing, while at one less they do.

    It replaces the plan's initial value. With `constant` it also replaces the plan's own
    changes, except those to 0. `value` is None if no value is enough. With `miss`, it holds
    whichever so many passes in a row bring nothing down, and `worst` are those that decide it.
    """
    nominal = _Search(plan, what, bins, constant)
    search, value, worst = _worst(nominal, miss)
    best = search.ideal if value is None else search.run(value)
    # Sent data that nothing deletes is the usual reason for a surprising answer.
    if_freed = None
    if not plan.free_sent and nominal.total(nominal.ideal, "downlinked"):
        freeing = _Search(replace(plan, free_sent=True), what, bins, constant)
        if_freed = _worst(freeing, miss)[1]
    return {
        "what": what,
        "value": value,
        "given": float(nominal.given),
        "bins": search.chosen,
        "changes": 0 if constant else sum(_sets(each, what) for each in plan.activities),
        "deleted_unsent": search.total(best, "deleted_unsent") * VOLUME_STEP,
        "lost_at_best": search.total(best, "refused", "overwritten") * VOLUME_STEP,
        "if_freed": if_freed if if_freed is not None and if_freed < (value or math.inf) else None,
        "miss": miss,
        "worst": [{key: describe(e, len(best.tree.leaves))[key] for key in _NAMING} for e in worst],
    }


class _Search:
    def __init__(self, plan: Plan, what: Sized, bins: Sequence[int | str], constant: bool) -> None:
        self.plan, self.what, self.constant = plan, what, constant
        self.given = plan.max_volume if what == "recorder" else plan.data_rate
        try:
            self.ideal = self.run(_UNLIMITED)
        except PlanError:
            # An unlimited value may make passes overlap. Only the plan's own can prove it wrong.
            self.ideal = simulate(plan, record=False)
        self.chosen = _chosen(self.ideal, bins)

    def run(self, value: int) -> Result:
        return simulate(_with(self.plan, self.what, value, self.constant), record=False)

    def total(self, result: Result, *kinds: str) -> int:
        return sum(getattr(result.tree.leaves[at], kind) for at in self.chosen for kind in kinds)

    def is_enough(self, value: int) -> bool:
        try:
            result = self.run(value)
        except PlanError:
            return False
        # Unsent data that is deleted even with an unlimited link is deleted on purpose.
        meant = self.total(self.ideal, "deleted_unsent") + VOLUME_TIE
        too_slow = self.what == "link" and self.total(result, "deleted_unsent") > meant
        return not too_slow and not self.total(result, "refused", "overwritten")

    def least(self) -> int | None:
        peak = self.ideal.tree.root.peak * VOLUME_STEP
        guess = math.ceil(peak if self.what == "recorder" else self.given)
        ladder = [each for n in range(4) if (each := max(guess, 1) * 8**n) < _UNLIMITED]
        enough = next(filter(self.is_enough, [*ladder, _UNLIMITED]), None)
        too_little = -1
        while enough is not None and enough - too_little > 1:
            # The peak is usually the answer, so try one less first.
            middle = enough - 1 if enough == guess else (enough + too_little) // 2
            guess = -1
            if self.is_enough(middle):
                enough = middle
            else:
                too_little = middle
        return enough

    def missing(self, passes: Sequence[Pass]) -> "_Search":
        """A missed pass takes its time, so that what is anchored to it keeps its place."""
        lasts = {each.activity.id: (each.end - each.beg) * STEP for each in passes}
        activities = [
            replace(each, rate=0, volume=None, duration=each.duration or lasts[each.id])
            if each.id in lasts
            else each
            for each in self.plan.activities
        ]
        plan = replace(self.plan, activities=activities)
        return _Search(plan, self.what, self.chosen, self.constant)


def _worst(nominal: _Search, miss: int) -> tuple[_Search, int | None, list[Pass]]:
    search, value, worst = nominal, nominal.least(), list[Pass]()
    if not miss or value is None:
        return search, value, worst
    passes = nominal.run(value).passes
    if (work := len(passes) * len(nominal.plan.activities)) > MOST_MISS_WORK:
        raise ValueError(
            f"--miss runs the plan once for each pass, and its passes times its activities are "
            f"{work:,}; the limit is {MOST_MISS_WORK:,}. Size a shorter stretch of it."
        )
    rows = [passes[at : at + miss] for at in range(max(len(passes) - miss, 0) + 1)]
    # With the fullest recorder first, one run shows of most others that they need no more.
    rows.sort(key=lambda row: -nominal.missing(row).ideal.tree.root.peak)
    for row in rows:
        if not (trial := nominal.missing(row)).is_enough(value):
            if (needed := trial.least()) is None:
                return trial, None, row
            if needed > value:
                search, value, worst = trial, needed, row
    return search, value, worst


def _sets(activity: p.Activity, what: Sized) -> bool:
    """A change to 0 is an outage, which no choice of hardware removes."""
    if not activity.enabled:
        return False
    if what == "link":
        return activity.type in (p.SET_DATA_RATE, p.PLAYBACK) and bool(activity.rate)
    return activity.type == p.SET_MAX_VOLUME and activity.bin is None and activity.volume != 0


def _with(plan: Plan, what: Sized, value: int, constant: bool) -> Plan:
    def held(each: p.Activity) -> p.Activity:
        return replace(each, rate=value) if what == "link" else replace(each, volume=value)

    if constant:
        activities = [held(each) if _sets(each, what) else each for each in plan.activities]
        plan = replace(plan, activities=activities)
    return replace(plan, data_rate=value) if what == "link" else replace(plan, max_volume=value)


def _chosen(result: Result, bins: Sequence[int | str]) -> list[int]:
    tree = result.tree
    known = {node.name: node for node in tree.nodes if node.name}
    known |= {f"{prefix}{leaf.index}": leaf for leaf in tree.leaves for prefix in ("", "scBin")}
    if unknown := [each for each in bins if str(each) not in known]:
        raise ValueError(
            f"there is no bin {unknown[0]!r:.60}: give a name, or 0 to {len(tree.leaves) - 1}"
        )
    return sorted({leaf.index for each in bins or ["onboard"] for leaf in known[str(each)].leaves})
