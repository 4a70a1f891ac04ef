"""Small plans in Aerie's form, and one in the short form."""

import json

from downrange_formats.plans.answers import Source, document

SHORT = """\
name: Survey day
start: 2031-03-01T00:00:00Z
duration: 1d
max_volume: 10 Gb
data_rate: 2 Mbps
bins:
  - housekeeping
  - name: science
    max_volume: 9 Gb
    bins: [events, survey]
activities:
  - {at: 0, type: flow, bin: housekeeping, rate: 8 kbps}
  - {at: 1h, type: generate, bin: survey, volume: 6 Gb, duration: 3h}
  - {at: 5h, type: generate, bin: events, rate: 1 Mbps, duration: 1h 10m}
  - {at: 8h, type: playback, duration: 40m, name: morning}
  - {after: morning, at: 5m, type: delete, bin: events, volume: all}
  - {at: 20h, type: playback, duration: 1h, name: evening}
  - {with: evening, at: 10m, type: data_rate, rate: 1 Mbps, enabled: false}
"""


def clock(seconds):
    whole, us = divmod(round(abs(seconds) * 10**6), 10**6)
    return f"{'-' * (seconds < 0)}{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}.{us:06}"


def act(kind, t, *, after=None, along=None, id=None, **arguments):
    """`duration` is in seconds here."""
    if isinstance(arguments.get("duration"), int | float):
        arguments["duration"] = round(arguments["duration"] * 10**6)
    return {
        "id": id,
        "type": kind,
        "start_offset": clock(t),
        "anchor_id": after or along,
        "anchored_to_start": after is None,
        "arguments": arguments,
    }


def _kind(kind):
    return lambda t, **arguments: act(kind, t, **arguments)


flow, generate = _kind("ChangeDataGenerationRate"), _kind("GenerateData")
playback, delete, move = _kind("PlaybackData"), _kind("DeleteData"), _kind("ReprioritizeData")
link, capacity = _kind("SetPlaybackDataRate"), _kind("SetMaxVolume")


def aerie(*activities, seconds=100, max_volume=1e6, data_rate=100, bins=2):
    settings = {"initialMaxVolume": max_volume, "initialDatarate": data_rate, "bins": bins}
    plan = {
        "name": "test",
        "start_time": "2031-03-01T00:00:00+00:00",
        "duration": clock(seconds),
        "simulation_arguments": settings,
        "activities": [each | {"id": each["id"] or n} for n, each in enumerate(activities, 1)],
    }
    return json.dumps(plan).encode()


def run(data, *at, profiles=(), **options):
    data = data.encode() if isinstance(data, str) else data
    return document(Source(data, options).run(), at, profiles)
