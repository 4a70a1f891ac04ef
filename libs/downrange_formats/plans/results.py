"""A run in the form of Aerie's simulation-results export."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import orjson

from downrange_buckets import plan as p
from downrange_buckets.plan import Activity
from downrange_buckets.profiles import Profile, profile, resource_names
from downrange_buckets.simulation import Result
from downrange_formats.plans.fields import AERIE_DATA_RATE, ARGUMENTS
from downrange_formats.times import EPOCH

_REAL = {"type": "struct", "items": {"initial": {"type": "real"}, "rate": {"type": "real"}}}


def export_results(result: Result) -> Iterator[bytes]:
    """One JSON document, a profile at a time. Aerie's clock has whole microseconds."""
    start, length = result.plan.start, _us(result.plan.duration)
    head = {
        "version": 1.0,
        "simulationStartTime": _format(start, "%Y-%jT%H:%M:%S"),
        "simulationEndTime": _format(start + length, "%Y-%jT%H:%M:%S"),
        "canceled": False,
    }
    yield orjson.dumps(head)[:-1] + b',"profiles":{"discreteProfiles":[],"realProfiles":['
    for position, name in enumerate(resource_names(result)):
        segments = _segments(profile(result, name), length)
        yield b"," * bool(position)
        yield orjson.dumps({"name": name, "schema": _REAL, "segments": segments})
    yield b']},"spans":' + orjson.dumps(_spans(result)) + b"}"


def _segments(found: Profile, length: int) -> list[dict[str, Any]]:
    # Rounding the boundaries, not the extents, keeps the error from adding up.
    extents = np.diff(np.append(np.rint(found.t * 1e6), length)).astype(np.int64)
    kept = np.append(extents[:-1] > 0, True)
    columns = (each[kept].tolist() for each in (extents, found.initial, found.rate))
    return [
        {"extent": _interval(extent), "dynamics": {"initial": initial, "rate": rate}}
        for extent, initial, rate in zip(*columns, strict=True)
    ]


def _spans(result: Result) -> dict[str, list[dict[str, Any]]]:
    finished, unfinished = [], []
    activities = {each.id: each for each in result.plan.activities}
    numbers = {leaf.name: leaf.index for leaf in result.tree.leaves if leaf.name}
    for number, (identity, (beg, end)) in enumerate(result.spans.items(), 1):
        activity = activities[identity]
        span: dict[str, Any] = {
            "id": number,
            "directiveId": identity,
            "parentId": None,
            "childIds": [],
            "type": AERIE_DATA_RATE if activity.type == p.SET_DATA_RATE else activity.type,
            "arguments": _arguments(activity, numbers),
            "startOffset": _interval(_us(beg)),
            "startTime": _format(result.plan.start + _us(beg), "%Y-%m-%dT%H:%M:%S") + "Z",
        }
        if end is None:
            unfinished.append(span)
            continue
        span["duration"] = _interval(_us(end) - _us(beg))
        span["attributes"] = {}
        span["endTime"] = _format(result.plan.start + _us(end), "%Y-%m-%dT%H:%M:%S") + "Z"
        finished.append(span)
    return {"unfinishedActivities": unfinished, "simulatedActivities": finished}


def _arguments(activity: Activity, numbers: dict[str, int]) -> dict[str, Any]:
    def number(named: int | str) -> int | str:
        return numbers.get(named, named) if isinstance(named, str) else named

    values: dict[str, Any] = {
        "bin": number(activity.bin or 0),
        "newBin": number(activity.new_bin),
        "limitToSentData": activity.sent_only,
        "rate": float(activity.rate or 0),
        "volume": float(activity.volume or 0),
        "duration": min(_us(activity.duration or 0), 2**63 - 1),
    }
    keys = ARGUMENTS[activity.type]
    if activity.type in (p.GENERATE, p.PLAYBACK):
        for key in "rate", "volume", "duration":
            values[key] = {"present": getattr(activity, key) is not None, "value": values[key]}
    elif activity.type == p.SET_MAX_VOLUME:
        if activity.volume is None:
            values["volume"] = float(p.DEFAULT_MAX_VOLUME)
        keys = keys if activity.bin is None else ("bin", *keys)
    return {key: values[key] for key in keys}


def _us(seconds: Any) -> int:
    return int(round(seconds * 10**6))  # noqa: RUF046


def _interval(us: int) -> str:
    seconds, us = divmod(us, 10**6)
    return f"+{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{us:06}"


def _format(time: int, pattern: str) -> str:
    moment = EPOCH + timedelta(microseconds=time)
    return moment.strftime(pattern + ".%f" * bool(moment.microsecond))
