"""A plan from the bytes of a file, whichever form it has."""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import orjson

from downrange_buckets import plan as p
from downrange_buckets.checks import too_many_activities
from downrange_buckets.collector import collector_paused
from downrange_buckets.exact import Number
from downrange_buckets.plan import Plan, PlanError, Problem
from downrange_buckets.simulation import simulate
from downrange_formats.errors import FormatError
from downrange_formats.plans.aerie import read_aerie
from downrange_formats.plans.fields import numbered_bins
from downrange_formats.plans.packing import unpacked
from downrange_formats.text import read_blocks

_AERIE_KEYS = {"start_time", "end_time", "simulation_arguments"}
_JSON = re.compile(rb'\s*\{\s*"')


@collector_paused()
def read_plan(
    data: bytes,
    *,
    bins: int | None = None,
    max_volume: Number | None = None,
    data_rate: Number | None = None,
    off: Collection[int] = (),
    pending: Sequence[Number] | None = None,
) -> Plan:
    """The options override the file's settings; `off` has the ids of activities to switch off.

    `pending` has bits that each bin holds at the start, on top of its own `initial`. The last bin
    also takes those of bins that the plan lacks.

    Raises `PlanError`. What is wrong within an activity stays in it, and `simulate` reports it
    together with what only a run can find.
    """
    faults: list[str] = []
    try:
        document = _parse(data)
        if document.keys() & _AERIE_KEYS:
            plan = read_aerie(document, faults)
        else:
            from downrange_formats.plans.short import read_short

            plan = read_short(document, faults)
        if bins is not None and all(each == p.Bin() for each in plan.bins):
            plan = replace(plan, bins=numbered_bins(bins))
        elif bins is not None:
            faults.append("the plan names its bins, so their number cannot be set")
    except FormatError as error:
        raise PlanError([Problem(str(error))]) from None
    if max_volume is not None:
        plan = replace(plan, max_volume=max_volume)
    if data_rate is not None:
        plan = replace(plan, data_rate=data_rate)
    if pending and any(pending):
        plan = replace(plan, bins=_loaded(plan.bins, pending))
    if unwanted := set(off):
        for activity in plan.activities:
            activity.enabled &= activity.id not in unwanted
        missing = sorted(unwanted - {each.id for each in plan.activities})
        faults += (f"there is no activity {each} to switch off" for each in missing)
    if faults:
        problems = [Problem(each) for each in faults]
        try:
            simulate(plan, record=False)
        except PlanError as error:
            problems += error.problems
        raise PlanError(problems)
    return plan


def _loaded(bins: Sequence[p.Bin], pending: Sequence[Number]) -> Sequence[p.Bin]:
    def leaves(group: Sequence[p.Bin]) -> int:
        return sum(leaves(each.bins) or 1 for each in group)

    def load(each: p.Bin, volumes: Iterator[Number]) -> p.Bin:
        if each.bins:
            return replace(each, bins=[load(child, volumes) for child in each.bins])
        return replace(each, initial=each.initial + next(volumes, 0))

    last = leaves(bins) - 1
    volumes = iter([*pending[:last], sum(pending[last:])])
    return [load(each, volumes) for each in bins]


def _parse(data: bytes) -> dict[str, Any]:
    stream = io.BytesIO(unpacked(data))
    try:
        data = b"".join(read_blocks(stream))
    except FormatError as error:
        # The decoder's message suggests an option that plan commands do not have.
        raise FormatError("this is not Unicode: save the file as UTF-8", line=error.line) from None
    if _JSON.match(data):
        # Counting takes a fraction of the time and none of the memory that parsing does.
        if (count := data.count(b'"start_offset"')) > p.MAX_ACTIVITIES:
            raise FormatError(too_many_activities(count))
        try:
            document = orjson.loads(data)
        except orjson.JSONDecodeError as error:
            raise FormatError(
                f"this is not valid JSON: {error.msg}", line=error.lineno, column=error.colno
            ) from None
    else:
        from downrange_formats.plans.yaml_tree import parse_tree

        document = parse_tree(data.decode().replace("\N{NO-BREAK SPACE}", " "))
    if not isinstance(document, dict):
        found = "empty" if document is None else "not a plan"
        raise FormatError(f"the file is {found}: a plan is an Aerie export, or a YAML map")
    return document
