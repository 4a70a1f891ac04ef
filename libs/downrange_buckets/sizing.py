"""The smallest recorder, or the lowest link rate, at which a plan loses nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from downrange_buckets import plan as p
from downrange_buckets.exact import VOLUME_STEP, VOLUME_TIE
from downrange_buckets.plan import Plan, PlanError
from downrange_buckets.simulation import Result, simulate

Sized: TypeAlias = Literal["recorder", "link"]

_UNLIMITED = 10**18


def size(
    plan: Plan, what: Sized, bins: Sequence[int | str] = (), *, constant: bool = False
) -> dict[str, Any]:
    """A whole number at which `bins` (default: all) lose nothing, while at one less they do.

    It replaces the plan's initial value. With `constant` it also replaces the plan's own
    changes, except those to 0. `value` is None if no value is enough.
    """

    def run(value: int) -> Result:
        return simulate(_with(plan, what, value, constant), record=False)

    try:
        ideal = run(_UNLIMITED)
    except PlanError:
        # An unlimited value may make passes overlap. Only the plan's own can prove it wrong.
        ideal = simulate(plan, record=False)
    chosen = _chosen(ideal, bins)

    def total(result: Result, *kinds: str) -> int:
        return sum(getattr(result.tree.leaves[at], kind) for at in chosen for kind in kinds)

    # Unsent data that is deleted even with an unlimited link is deleted on purpose.
    meant = total(ideal, "deleted_unsent")

    def is_enough(value: int) -> bool:
        try:
            result = run(value)
        except PlanError:
            return False
        too_slow = what == "link" and total(result, "deleted_unsent") > meant + VOLUME_TIE
        return not too_slow and not total(result, "refused", "overwritten")

    given = plan.max_volume if what == "recorder" else plan.data_rate
    guess = math.ceil(ideal.tree.root.peak * VOLUME_STEP if what == "recorder" else given)
    ladder = [each for n in range(4) if (each := max(guess, 1) * 8**n) < _UNLIMITED]
    enough = next(filter(is_enough, [*ladder, _UNLIMITED]), None)
    too_little = -1
    while enough is not None and enough - too_little > 1:
        # The peak is usually the answer, so try one less first.
        middle = enough - 1 if enough == guess else (enough + too_little) // 2
        guess = -1
        enough, too_little = (middle, too_little) if is_enough(middle) else (enough, middle)
    best = ideal if enough is None else run(enough)
    return {
        "what": what,
        "value": enough,
        "given": float(given),
        "bins": chosen,
        "changes": 0 if constant else sum(_sets(each, what) for each in plan.activities),
        "deleted_unsent": total(best, "deleted_unsent") * VOLUME_STEP,
        "lost_at_best": total(best, "refused", "overwritten") * VOLUME_STEP,
    }


def _sets(activity: p.Activity, what: Sized) -> bool:
    """A change to 0 is an outage, which no choice of hardware removes."""
    if not activity.enabled:
        return False
    if what == "link":
        return activity.type == p.SET_DATA_RATE and bool(activity.rate)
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
