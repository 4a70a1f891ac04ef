"""YAML as lists, maps and text, for plans.

YAML's own types would misread a plan: `1:30:00` becomes 5400, `010` becomes 8, and a bin named `no`
becomes false. Building the tree from libyaml's events is also many times as fast as PyYAML's
loader, and refuses a file that is too deep or too long without reading the rest.
"""

from typing import Any

import yaml

from downrange_buckets.plan import MAX_ACTIVITIES, MAX_BINS, MAX_DEPTH
from downrange_formats.errors import FormatError, quote

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# Each level of bins is a map in a list.
_DEEPEST = 2 * MAX_DEPTH + 4
_MOST_VALUES = 50 * MAX_ACTIVITIES
_NULLS = ("", "~", "null", "Null", "NULL")


def parse_tree(text: str) -> Any:
    # The entries of each open list or map; those of a map are keys and values in turn.
    entries: list[list[Any]] = [[]]
    starts: list[Any] = []
    # Each anchor's value, and how many values that is with its own aliases written out.
    anchors: dict[str, tuple[Any, int]] = {}
    count = 0
    try:
        for event in yaml.parse(text, _PARSER):
            value: Any
            before, count = count, count + 1
            if isinstance(event, yaml.ScalarEvent):
                value = None if event.value in _NULLS and not event.style else event.value
            elif isinstance(event, yaml.CollectionStartEvent):
                starts.append((event, before))
                entries.append([])
                if len(starts) > _DEEPEST:
                    raise _at(event, f"the nesting passes the limit of {MAX_DEPTH} levels of bins")
                continue
            elif isinstance(event, yaml.CollectionEndEvent):
                (event, before), value = starts.pop(), entries.pop()
                if isinstance(event, yaml.MappingStartEvent):
                    value = _mapping(value, event)
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise _at(event, f"the alias {quote(event.anchor)} is not defined")
                value, size = anchors[event.anchor]
                if (count := before + size) > _MOST_VALUES:
                    raise _at(
                        event,
                        f"its aliases stand for over {_MOST_VALUES:,} values, and no plan may have "
                        f"more than {MAX_BINS:,} bins or {MAX_ACTIVITIES:,} activities",
                    )
            else:
                continue
            if event.anchor:
                anchors[event.anchor] = value, count - before
            entries[-1].append(value)
            if len(entries[-1]) > MAX_ACTIVITIES:
                raise _at(event, f"the plan passes the limit of {MAX_ACTIVITIES:,} activities")
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise FormatError(f"this is neither JSON nor YAML: {cause}") from None
    documents = [each for each in entries[0] if each is not None]
    if len(documents) > 1:
        raise FormatError("the file has several YAML documents, and a plan is one")
    return documents[0] if documents else None


def _mapping(entries: list[Any], start: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in zip(entries[::2], entries[1::2], strict=True):
        if not isinstance(key, str):
            raise _at(start, "a key must be text")
        if key in found:
            raise _at(start, f"the key {quote(key)} stands twice")
        found[key] = value
    merged = found.pop("<<", [])
    for each in merged if isinstance(merged, list) else [merged]:
        if not isinstance(each, dict) or len(each) > 100:
            raise _at(start, "`<<` takes the keys of an activity or a bin")
        found = each | found
    return found


def _at(event: Any, cause: str) -> FormatError:
    return FormatError(cause, line=event.start_mark.line + 1)
