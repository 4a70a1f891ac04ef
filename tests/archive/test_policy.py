import re
import textwrap

import pytest

from downrange import RefusedError
from downrange.messages import IntervalRevision, TelemetryStored
from downrange_backfiller.runs import Runs
from downrange_runtime.settings import load_settings
from downrange_runtime.validation import validate
from downrange_telemetry.archive.policy import Arrivals, decide, scheduled
from downrange_telemetry.archive.settings import ArchiveSettings, ScheduleEntry
from tests.archive.rig import INTERVAL, S

HOUR = 3_600 * S
TIERS = {
    "streamUpdateFillPolicy": [
        {"dataAge": 168, "fillFrequency": -1, "quietThreshold": -1},
        {"dataAge": 2},
        {"dataAge": 0, "fillFrequency": 600, "quietThreshold": 10},
    ]
}
OLDER = {"streamUpdateFillFrequency": 90}


@pytest.mark.parametrize(
    ("back_filler", "ages_h", "latest_s", "entry", "due_s"),
    [
        pytest.param({}, (0, 0), 5, -1, 15, id="default-quiet-is-10"),
        pytest.param({}, (0, 0), 595, -1, 600, id="default-busy-counts-from-stale"),
        pytest.param({}, (-1, -1), 0, -1, 10, id="default-an-hour-ahead"),
        pytest.param({}, (-1.01, -1.01), 0, None, None, id="default-further-ahead-matches-none"),
        pytest.param({}, (2, 2), 9_000, 2, 9_060, id="default-old-waits-for-quiet"),
        pytest.param({}, (1.99, 1.99), 9_000, -1, 600, id="default-just-young"),
        pytest.param(TIERS, (-0.01, -0.01), 0, None, None, id="future"),
        pytest.param(TIERS, (3, 3), 3_599, 2, 3_600, id="entry-defaults"),
        pytest.param(TIERS, (168, 169), 0, 168, None, id="both-timers-off"),
        pytest.param(TIERS, (167, 169), 0, 2, 60, id="part-of-the-data-is-young-enough"),
        pytest.param(TIERS, (-1, 3), 0, 0, 10, id="the-most-eager-entry-counts"),
        pytest.param(OLDER, (50, 50), 80, -1, 90, id="older-option"),
        pytest.param(OLDER | TIERS, (0, 0), 0, 0, 10, id="policy-wins-over-it"),
        pytest.param({"streamUpdateFillPolicy": []}, (0, 0), 0, None, None, id="empty"),
    ],
)
def test_when_an_interval_is_due(back_filler, ages_h, latest_s, entry, due_s):
    policy = ArchiveSettings(backFiller=back_filler).back_filler.policy
    arrivals = Arrivals(0, latest_s * S, *(round(age * HOUR) for age in ages_h))
    found, due = decide(policy, arrivals)
    assert (found and found.data_age, due) == (entry, due_s and due_s * S)


def test_a_schedule_runs_at_once_and_then_at_its_rate_or_once_an_interval():
    now = 100 * INTERVAL + 5
    timed = ScheduleEntry(startInterval=2, numIntervals=1, frequency=600)
    assert scheduled(timed, None, now) == (now - 2 * INTERVAL, now - INTERVAL)
    assert [bool(scheduled(timed, now, now + s * S)) for s in (599, 600)] == [False, True]
    plain = ScheduleEntry(startInterval=10, numIntervals=3)
    assert [bool(scheduled(plain, now, 101 * INTERVAL + d)) for d in (-1, 0)] == [False, True]


@pytest.mark.parametrize(
    ("block", "automatic", "realtime"),
    [
        ({}, True, True),
        ({"realtimeFiller": {"enabled": True}}, False, True),
        ({"realtimeFiller": {"enabled": False}}, True, False),
        ({"realtimeFiller": {}, "backFiller": {"automaticBackfilling": True}}, True, True),
    ],
)
def test_which_fillers_run(block, automatic, realtime):
    settings = ArchiveSettings(**block)
    assert (settings.automatic, settings.realtime_filler.enabled) == (automatic, realtime)


def test_the_specifications_examples_load_as_written(real_packets, tmp_path):
    path = real_packets.parents[1] / "specs" / "parameter-archive.txt"
    if not path.exists():
        pytest.skip("the specification is not beside the test data")
    blocks = re.findall(r"args: *\n((?: {10}.*\n|\n)+)", path.read_text())
    loaded = []
    for block in blocks:
        (tmp_path / "s.yaml").write_text("archive:\n" + textwrap.indent(block, " "))
        loaded.append(load_settings(tmp_path / "s.yaml").section(ArchiveSettings))
    first, second, third = loaded
    assert (first.realtime_filler.flush_after_s, first.automatic) == (300, True)
    assert (second.warmup_us, second.back_filler.schedule[1].frequency) == (120 * S, 600)
    assert [entry.data_age for entry in third.back_filler.policy] == [0, 2, 168]


MEAN = {"name": "m", "source": "x", "function": "mean", "window": "61s"}


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ({"backFiller": {"warmUpTime": 1}}, "nearest known one is 'warmupTime'"),
        ({"backFiller": {"streamUpdateFillPolicy": [{"dataAge": 0, "quiet": 1}]}}, "'quietThr"),
        ({"minimumGroupOverlap": 2}, "less than or equal to 1"),
        ({"derived": [MEAN]}, "61 s, is longer than backFiller.warmupTime, 60 s"),
        ({"derived": [MEAN | {"window": None}]}, "mean needs a window"),
        ({"derived": [MEAN | {"function": "__import__"}]}, "'mean', 'min'"),
        ({"derived": [MEAN | {"window": 1, "source": "m"}]}, "itself a derived channel"),
    ],
)
def test_bad_settings_name_their_cause(block, cause):
    with pytest.raises(RefusedError, match=cause):
        validate(ArchiveSettings, block, "archive")


def test_the_realtime_filler_flushes_a_full_segment_a_quiet_run_and_all_after_a_jump():
    def hear(now_s, index, stored, lateness_s=0.0, stream="realtime"):
        revision = IntervalRevision(index=index, revision=now_s, first=0)
        counts = {"stored": stored, "duplicates": 0, "removed": 0, "lateness": int(lateness_s * S)}
        place = {"vehicle": 1, "stream": stream, "channels": ["a", "b"], "beg": 0, "end": 1}
        runs.hear(TelemetryStored(**place, **counts, intervals=[revision]), now_s * S)
        return runs.due(now_s * S)

    runs = Runs(ArchiveSettings())
    assert hear(1, 5, 9_999, stream="dump") == hear(2, 5, 998) == []
    assert hear(3, 5, 2, lateness_s=1) == [(1, 5)]
    assert not runs.take((1, 5)).is_late
    hear(4, 5, 2, lateness_s=1.001)
    assert (runs.due(63 * S), runs.due(64 * S)) == ([], [(1, 5)])
    assert runs.take((1, 5)).is_late
    hear(70, 5, 2)
    assert hear(71, -9, 2, lateness_s=86_401) == [(1, 5)]
    assert not runs.take((1, -9)).is_late
