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
from downrange_formats.errors import FormatError, quote
from downrange_formats.plans.aerie import read_aerie
from downrange_formats.plans.contacts import MARK, as_playbacks, read_contacts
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
    off: Collection[int | str] = (),
    free_sent: bool | None = None,
    skip_unknown: bool = False,
    pending: Sequence[Number] | None = None,
) -> Plan:
    """The options override the file's settings; `off` has ids, names or stations to switch off.

    `skip_unknown` lets an Aerie plan have other subsystems' activities, which then do not run.

    `pending` has bits that each bin holds at the start, on top of its own `initial`. The last bin
    also takes those of bins that the plan lacks.

    Raises `PlanError`. What is wrong within an activity stays in it, and `simulate` reports it
    together with what only a run can find.
    """
    faults: list[str] = []
    foreign: list[p.Activity] = []
    try:
        data, attached, table = _as_utf8(data).partition(MARK.encode())
        document, contacts = _parse(data), read_contacts(table.decode()) if attached else None
        if document.keys() & _AERIE_KEYS:
            plan = read_aerie(document, faults)
            foreign = [each for each in plan.activities if each.left_out]
            highest = max((each.id for each in plan.activities), default=0)
            added = enumerate(as_playbacks(contacts or [], plan.start), highest + 1)
            playbacks = (replace(each, id=identity) for identity, each in added)
            plan = replace(plan, activities=[*plan.activities, *playbacks])
        else:
            from downrange_formats.plans.short import read_short

            plan = read_short(document, contacts, faults)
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
    if free_sent is not None:
        plan = replace(plan, free_sent=free_sent)
    if off:
        faults += _switch_off(plan, off)
    if not skip_unknown and (foreign := [each for each in foreign if each.left_out]):
        faults.append(_of_other_subsystems(foreign))
    if faults:
        problems = [Problem(each) for each in faults]
        try:
            simulate(plan, record=False)
        except PlanError as error:
            problems += error.problems
        raise PlanError(problems)
    return plan


def _switch_off(plan: Plan, off: Collection[int | str]) -> list[str]:
    unwanted, found = set(map(str, off)), set()
    for each in plan.activities:
        # Aerie names an activity after its type, unless somebody renames it.
        names = str(each.id), each.name or each.spelling or each.type, each.station or None
        if named := unwanted.intersection(names):
            each.enabled, each.left_out = False, ""
            found |= named
    missing = (e if e.lstrip("-").isdecimal() else quote(e) for e in sorted(unwanted - found))
    return [f"there is no activity {each} to switch off" for each in missing]


def _of_other_subsystems(activities: Sequence[p.Activity]) -> str:
    types = list(dict.fromkeys(each.type for each in activities))
    named = ", ".join(map(quote, types[:3])) + f" and {len(types) - 3:,} more" * (len(types) > 3)
    many = "1 activity is" if len(activities) == 1 else f"{len(activities):,} activities are"
    return (
        f"{many} not of the data model ({named}): "
        "give --skip-unknown to list those under `not_run` and simulate the rest"
    )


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


def _as_utf8(data: bytes) -> bytes:
    stream = io.BytesIO(unpacked(data))
    try:
        return b"".join(read_blocks(stream)).replace(b"\r\n", b"\n")
    except FormatError as error:
        # The decoder's message suggests an option that plan commands do not have.
        raise FormatError("this is not Unicode: save the file as UTF-8", line=error.line) from None


def _parse(data: bytes) -> dict[str, Any]:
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
