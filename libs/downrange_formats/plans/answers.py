"""Reports on a plan file, shared by the command and the services."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import orjson

from downrange_buckets import passes, profiles, sizing
from downrange_buckets.exact import Number
from downrange_buckets.plan import Plan, PlanError, Present
from downrange_buckets.report import compare_reports, report
from downrange_buckets.simulation import Result, simulate
from downrange_formats.errors import FormatError
from downrange_formats.plans.packing import packed
from downrange_formats.plans.reading import read_plan
from downrange_formats.plans.results import export_results

_NOT_COMPARED = ("id", "spelling", "faults", "placed", "left_out")


@dataclass(frozen=True, slots=True)
class Source:
    """A plan file, and the options of `read_plan` that go with it."""

    data: bytes
    options: Mapping[str, Any]

    def read(self) -> Plan:
        return read_plan(self.data, **self.options)

    def run(self) -> Result:
        return simulate(self.read())

    def run_from(self, pending: Sequence[Number] | Present) -> Result:
        """With other data on board, at the start or later, unless that makes its passes overlap."""
        try:
            if isinstance(pending, Present):
                return simulate(self.read(), present=pending)
            return Source(self.data, {**self.options, "pending": pending}).run()
        except PlanError:
            present = Present(pending.t) if isinstance(pending, Present) else None
            return simulate(self.read(), present=present)


def document(result: Result, at: Sequence[Number] = (), names: Sequence[str] = ()) -> Any:
    """The report, with the volumes at some times and the profiles of some resources."""
    try:
        found: dict[str, Any] = {"at": [profiles.volumes_at(result, t) for t in at]}
        for name in profiles.resource_names(result) if "all" in names else names:
            each = profiles.profile(result, name)
            found.setdefault("profiles", {})[name] = {
                key: getattr(each, key).tolist() for key in ("t", "initial", "rate")
            }
    except ValueError as error:
        raise FormatError(str(error)) from None
    return found | report(result)


def simulation(source: Source, at: Sequence[Number], names: Sequence[str]) -> bytes:
    return orjson.dumps(document(source.run(), at, names))


def results(source: Source) -> bytes:
    return b"".join(export_results(source.run()))


def size(
    source: Source, what: sizing.Sized, bins: Sequence[str], constant: bool, miss: int = 0
) -> Any:
    plan = source.read()
    try:
        return sizing.size(plan, what, bins, constant=constant, miss=miss)
    except PlanError:
        raise
    except ValueError as error:
        raise FormatError(str(error)) from None


def comparison(old: Source, new: Source, labels: dict[str, Any]) -> bytes:
    """The changes to the plan and to its results. A change is `[old, new]`."""
    runs = old.run(), new.run()
    a, b = ({each.id: each for each in run.plan.activities} for run in runs)
    changed = []
    for identity in sorted(a.keys() & b.keys()):
        if a[identity] != b[identity]:
            names = (each.name for each in fields(a[identity]) if each.name not in _NOT_COMPARED)
            pairs = {name: [getattr(side[identity], name) for side in (a, b)] for name in names}
            changes = {
                name: [float(v) if type(v) is int and abs(v) > 2**63 - 1 else v for v in pair]
                for name, pair in pairs.items()
                if pair[0] != pair[1]
            }
            if changes:
                changed.append({"id": identity, "type": b[identity].type, "changes": changes})
    activities = {
        "added": [{"id": each, "type": b[each].type} for each in sorted(b.keys() - a.keys())],
        "removed": [{"id": each, "type": a[each].type} for each in sorted(a.keys() - b.keys())],
        "changed": changed,
    }
    found = labels | {"activities": activities} | compare_reports(*map(report, runs))
    return orjson.dumps(found, default=float)


def revision(source: Source) -> tuple[dict[str, Any], dict[str, bytes]]:
    """What the planner stores: a summary, and the parts that may have any size, gzipped."""
    result = source.run()
    found = document(result)
    summary = {"plan": found["plan"], "total": found["total"], "passes": len(found["passes"])}
    parts = {"file": source.data, "report": orjson.dumps(found), "cues": _cue_lines(result)}
    return summary, {name: packed(data) for name, data in parts.items()}


def cues(source: Source, pending: Sequence[Number] | Present) -> bytes:
    return packed(_cue_lines(source.run_from(pending)))


def forecast(
    source: Source,
    pending: Sequence[Number] | Present,
    queue: tuple[Sequence[int], Sequence[int]],
    spent_bytes: int,
    can_lose: bool = False,
) -> dict[str, Any]:
    # It needs numpy, which takes longer to load than most plans take to run.
    from downrange_buckets.forecast import forecast

    return forecast(source.run_from(pending), *queue, spent_bytes, can_lose=can_lose)


def _cue_lines(result: Result) -> bytes:
    return b"".join(orjson.dumps(each) + b"\n" for each in passes.cues(result))
