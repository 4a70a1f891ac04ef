"""What an import or a registration understood, in words."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from downrange_cli.output import cell, print_table
from downrange_formats.times import format_time

_MOST_NAMED = 12


def understood(preview: Mapping[str, Any]) -> Iterator[str]:
    time = preview["time"]
    if preview.get("tool"):
        yield f"Read as an export of {preview['tool']}."
    if time["field"]:
        parts = [time["field"], time["unit"] and f"in {time['unit']}"]
        parts.append(time["epoch"] and f"from {time['epoch']}")
        assumed = " (assumed)" * (time.get("zone_from") == "default")
        parts.append(time["zone"] and f"zone {time['zone']}{assumed}")
        yield cell(f"Time: {', '.join(filter(None, parts))}")
    if preview["beg"] is not None:
        yield f"Span: {format_time(preview['beg'])} to {format_time(preview['end'])}"
    if run := preview.get("run"):
        yield cell(f"Run: {run['name']}, with its zero at {format_time(run['zero'])}")


def channels_in_brief(channels: Sequence[Mapping[str, Any]]) -> str:
    named = [
        f"{each['name']} ({', '.join(filter(None, (each['type'], each['units'])))})"
        for each in channels[:_MOST_NAMED]
    ]
    more = len(channels) - len(named)
    return cell(f"Channels: {', '.join(named)}" + f" and {more:,} more" * bool(more))


def print_preview(preview: Mapping[str, Any]) -> None:
    print(*understood(preview), sep="\n")
    header = ("name", "type", "units", "samples")
    rows = ([each[key] for key in header] for each in preview["channels"])
    print_table(("channel", *header[1:]), rows)
    print("Nothing was stored.")


def clocks_in_brief(clocks: Mapping[str, Sequence[str]]) -> Iterator[str]:
    packets = defaultdict(list)
    for name, fields in clocks.items():
        packets[" + ".join(fields) or "none"].append(name)
    for clock, names in packets.items():
        is_all = len(names) == len(clocks) > 1
        yield cell(f"Clock of {'every packet' if is_all else ', '.join(names)}: {clock}")
