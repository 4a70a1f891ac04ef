"""The report, the profiles, Aerie's export and the sizing."""

import json

import pytest

from downrange_buckets import PlanError
from downrange_buckets.passes import cues
from downrange_formats.plans import answers
from downrange_formats.plans.units import parse_interval
from downrange_planner.script import Script
from tests.planner.plans import SHORT, aerie, capacity, delete, flow, generate, link, playback, run

CROWDED = aerie(
    generate(0, bin=1, rate=100, duration=12),
    generate(20, rate=50, duration=6),
    delete(30, bin=1, volume=100, limitToSentData=False),
    playback(40, duration=20),
    playback(90, volume=5),
    max_volume=1000,
)


def test_the_report_tells_what_is_lost_and_when():
    found = run(CROWDED)
    assert [tuple(each.values()) for each in found["losses"]] == [
        (1, "refused", 10, 12, 200),
        (1, "overwritten", 20, 26, 300),
        (1, "deleted_unsent", 30, 30, 100),
    ]
    total = {"generated": 1500, "downlinked": 900, "lost": 600, "peak_at": 10, "peak_fill": 1}
    assert found["total"] | total == found["total"]
    first, second = found["passes"]
    assert (first["bins"], first["use"], first["idle"]) == ([300, 600], 0.45, 11)
    assert (second["finished"], second["volume"], second["idle"]) == (False, 0, 10)


def test_how_long_data_waits():
    high, low = run(CROWDED)["bins"]
    # Bin 0 comes over 20-26 s and leaves over 40-43 s. Of bin 1, what came over 4-10 s is left.
    assert (high["mean_wait"], high["max_wait"], high["oldest_unsent"]) == (18.5, 20, None)
    assert (low["mean_wait"], low["max_wait"]) == (39, 39)
    passing = run(aerie(flow(0, rate=10), playback(0, duration=60)))
    assert (passing["bins"][0]["max_wait"], passing["bins"][0]["oldest_unsent"]) == (0, 40)
    assert (passing["passes"][0]["idle"], passing["passes"][0]["caught_up"]) == (0, 60)


def test_aerie_s_export():
    export = json.loads(answers.results(answers.Source(CROWDED, {})))
    assert export["simulationEndTime"] == "2031-060T00:01:40"
    profiles = {each["name"]: each["segments"] for each in export["profiles"]["realProfiles"]}

    def at(name, t):
        for each in profiles[name]:
            if t < (extent := parse_interval(each["extent"])):
                return each["dynamics"]["initial"] + each["dynamics"]["rate"] * t
            t -= extent
        return None

    for segments in profiles.values():
        assert sum(parse_interval(each["extent"]) for each in segments) == 100
    expected = {
        ("scBin1.volume", 22): 900,
        ("scBin1.desiredRate", 11): 100,
        ("scBin1.actualRate", 11): 0,
        ("scBin1.receivedVolume", 35): 1000,
        ("scBin1.removedVolume", 35): 400,
        ("onboard.volume", 35): 900,
        ("onboard.maxVolume", 35): 1000,
        ("gndBin1.volume", 45): 200,
        ("ground.volume", 45): 500,
        ("playbackDataRate", 1): 100,
        ("durationRequestedToDownlink", 45): 15,
        ("volumeRequestedToDownlink", 95): 5,
    }
    assert {key: at(*key) for key in expected} == expected
    span = export["spans"]["simulatedActivities"][3]
    assert (span["directiveId"], span["duration"]) == (4, "+00:00:20.000000")
    assert span["endTime"] == "2031-03-01T00:01:00Z"
    [unfinished] = export["spans"]["unfinishedActivities"]
    assert not {"duration", "endTime", "attributes"} & unfinished.keys()


def size(plan, what="recorder", bins=(), constant=False):
    return answers.size(answers.Source(plan, {}), what, bins, constant)["value"]


def test_the_smallest_recorder():
    assert size(CROWDED) == 1500
    assert size(CROWDED, bins=["0"]) == 300
    assert size(SHORT.encode(), bins=["science"]) is None
    cut = aerie(flow(0, rate=10), capacity(50, volume=600))
    assert (size(cut), size(cut, constant=True)) == (None, 1000)
    with pytest.raises(PlanError, match="still open"):
        size(aerie(playback(0, duration=9), playback(1, duration=1)))


def test_the_lowest_link_rate():
    fill, empty = generate(0, volume=1000, duration=5), playback(10, duration=8)
    again = generate(30, volume=1000, duration=5)
    assert size(aerie(fill, empty, delete(20, volume=1e9), again, max_volume=1000), "link") == 125
    assert size(aerie(fill, empty, delete(20, volume=1e9, limitToSentData=False)), "link") == 125
    assert size(aerie(fill, empty, again, max_volume=1000), "link") is None
    # Any slower, and the first pass would run into the second.
    assert size(aerie(fill, playback(10, volume=1000), playback(14, duration=1)), "link") == 250


def test_a_comparison_shows_a_change_to_the_bins():
    sources = (answers.Source(SHORT.replace("9 Gb", n).encode(), {}) for n in ("9 Gb", "9.1 Gb"))
    found = json.loads(answers.comparison(*sources, {}))
    assert found["groups"][0]["changes"]["max_volume"] == [9e9, 9.1e9]
    assert [each["name"] for each in found["bins"]] == ["survey"]


def test_the_cues_of_a_pass_and_a_stop_between_them():
    fills = generate(0, volume=200, duration=1), generate(0, bin=1, volume=500, duration=1)
    source = answers.Source(aerie(*fills, playback(10, duration=20), link(13, rate=200)), {})
    said = list(cues(source.run()))
    assert [(each["kind"], each["t"], each["bin"], each["volume"]) for each in said] == [
        ("started", 10, 0, 0),
        ("bin_changed", 12, 1, 200),
        ("rate_changed", 13, 1, 300),
        ("bin_changed", 15, None, 700),
        ("finished", 30, None, 700),
    ]
    script = Script("\n".join(map(json.dumps, said)).encode())
    assert (script.due(0, 12, 9), script.due(0, 99, 2)) == (2, 2)
    assert (script.stopped(0, 5), script.stopped(5, 50)) == ((5, None), (50, None))
    # The last two are a clock that is ahead of what was sent, and one that is behind it.
    for t, expected in (14, (14, 500)), (99, (15, 700)), (0, (13, 300)):
        stop, closing = script.stopped(3, t)
        assert (stop, closing["volume"]) == expected
