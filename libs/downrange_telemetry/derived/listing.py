"""Derived channels among a vehicle's others."""

from typing import Any

from downrange_telemetry.channels import Channel, Directory
from downrange_telemetry.derived.formulas import Formula
from downrange_telemetry.values import Kind


def as_channel(formula: Formula, directory: Directory) -> Channel:
    """Counting its samples would take reading them, so it has as many as its busiest source."""
    first, end = formula.span(directory)
    sources = [directory[name] for name in formula.sources]
    count = max(_count_within(each, first, end) for each in sources) if first <= end else 0
    last = min(end, max(each.last for each in sources))
    return Channel(formula.name, count, first, last, end, kinds=1 << formula.kind)


def _count_within(channel: Channel, first: int, end: int) -> int:
    whole = channel.end - channel.first
    return -(-channel.count * max(1, end - first) // whole) if whole else channel.count


def described(formula: Formula, declared: dict[str, Any]) -> dict[str, Any]:
    said = {"units": formula.units, "description": formula.description}
    own = {"type": Kind(formula.kind).name.lower(), "derived": formula.expression}
    return {key: value for key, value in said.items() if value} | declared | own
