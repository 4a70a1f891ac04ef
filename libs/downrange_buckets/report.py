"""The answers to a planner's questions, as plain values: bits, and seconds from the start."""

from collections.abc import Mapping
from typing import Any

from downrange_buckets import passes
from downrange_buckets.collector import collector_paused
from downrange_buckets.exact import STEP, VOLUME_STEP
from downrange_buckets.node import LOSSES, TOTALS, Node
from downrange_buckets.simulation import Result
from downrange_buckets.waits import waits

BIN_SETTINGS = ("bin", "bins", "max_volume", "initial")
COMPARED = ("generated", "downlinked", *LOSSES, "lost", "peak", "mean_wait", "max_wait")


@collector_paused()
def report(result: Result) -> dict[str, Any]:
    plan, tree = result.plan, result.tree
    return {
        "plan": {
            "name": plan.name,
            "start": plan.start,
            "duration": float(plan.duration),
            "activities": len(plan.activities),
            "bins": len(tree.leaves),
            "max_volume": float(plan.max_volume),
            "data_rate": float(plan.data_rate),
            "free_sent": plan.free_sent,
        },
        "total": _books(tree.root),
        "bins": [
            {"bin": leaf.index, "name": leaf.name or f"scBin{leaf.index}"}
            | _books(leaf)
            | waits(leaf, tree.now)
            for leaf in tree.leaves
        ],
        "groups": [
            {"name": node.name, "bins": [leaf.index for leaf in node.leaves]} | _books(node)
            for node in tree.nodes[1:]
            if node.children
        ],
        "losses": losses(result),
        "passes": [passes.describe(each, len(tree.leaves)) for each in result.passes],
        "spans": {str(identity): list(span) for identity, span in result.spans.items()},
        "not_run": {str(identity): reason for identity, reason in result.not_run.items()},
    }


def losses(result: Result) -> list[dict[str, Any]]:
    found = sorted(
        (beg, leaf.index, kind, end, volume)
        for leaf in result.tree.leaves
        for kind, episodes in leaf.losses.items()
        for beg, end, volume in episodes
    )
    return [
        {"bin": at, "kind": kind, "beg": beg * STEP, "end": end * STEP, "volume": n * VOLUME_STEP}
        for beg, at, kind, end, n in found
    ]


def _books(node: Node) -> dict[str, Any]:
    def total(*kinds: str) -> float:
        steps: int = sum(getattr(leaf, kind) for leaf in node.leaves for kind in kinds)
        return steps * VOLUME_STEP

    firsts = [each[0][0] for leaf in node.leaves for each in leaf.losses.values() if each]
    # If the limit is lowered at the instant of the peak, the peak counts against the old limit.
    limits = [limit for t, limit, _ in node.limits if t < node.peak_at][-1:]
    limits += [limit for t, limit, _ in node.limits if t == node.peak_at][-1:]
    limit = next((each for each in limits if each / (node.peak or 1) > 1 - 1e-15), None)
    return {("initial" if kind == "added" else kind): total(kind) for kind in TOTALS} | {
        "max_volume": None if node.first_limit is None else node.first_limit * VOLUME_STEP,
        "lost": total(*LOSSES),
        "first_loss": min(firsts) * STEP if firsts else None,
        "held": total("sent", "unsent"),
        "unsent": total("unsent"),
        "peak": node.peak * VOLUME_STEP,
        "peak_at": node.peak_at * STEP,
        "peak_fill": node.peak / limit if limit else None,
    }


def compare_reports(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """The figures that differ, as `[old, new]`. Bins match by name, and passes by id."""

    def differences(a: Mapping[str, Any], b: Mapping[str, Any], keys: Any) -> dict[str, Any]:
        return {key: [a.get(key), b.get(key)] for key in keys if a.get(key) != b.get(key)}

    def matched(part: str, by: str, keys: tuple[str, ...]) -> list[dict[str, Any]]:
        a, b = ({each[by]: each for each in side[part]} for side in (old, new))
        found = ((key, differences(a.get(key, {}), b.get(key, {}), keys)) for key in a | b)
        return [{by: key, "changes": changes} for key, changes in found if changes]

    return {
        "plan": differences(old["plan"], new["plan"], old["plan"]),
        "total": differences(old["total"], new["total"], COMPARED),
        "bins": matched("bins", "name", (*BIN_SETTINGS, *COMPARED)),
        "groups": matched("groups", "name", (*BIN_SETTINGS, *COMPARED)),
        "passes": matched("passes", "id", ("beg", "end", "volume", "use", "idle")),
    }
