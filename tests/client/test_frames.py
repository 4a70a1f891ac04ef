"""pandas frames, out and in, and the kinds of time that arguments take."""

import math
import random
import sys
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from downrange import DownrangeError, RefusedError, Replace, Sample, aligning, to_datetime
from downrange_formats.errors import FormatError
from downrange_formats.times import parse_duration, parse_time

S = 10**6
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
T = parse_time(NOON)


def at(*rows):
    """Samples from each one's first second after noon, its value and its length."""
    return [Sample(T + round(t * S), val, T + round((t + lasts) * S)) for t, val, lasts in rows]


def shown(frame):
    """Each row's seconds after noon and its values, with None for a missing one."""
    cells = frame.astype(object).where(frame.notna(), None).values.tolist()
    return [((t - NOON).total_seconds(), *row) for t, row in zip(frame.index, cells, strict=True)]


RATES = {
    "fast_V": at((0, 1.0, 1), (1, 2.0, 1), (2, 3.0, 1), (3, 4.0, 1), (8, 9.0, 1)),
    "slow": at((0.5, 2**63 + 1, 2)),
    "mode": at((0, "SAFE", 3), (3, "RUN", 2)),
}


async def test_raw_rows_are_the_samples_of_channels_of_any_rate(client, vehicle):
    await client.publish(vehicle, RATES)
    frame = await client.frame(vehicle, list(RATES))
    assert (str(frame.index.dtype), frame.index.name) == ("datetime64[us, UTC]", "time")
    assert frame.attrs == {"units": {"fast_V": "V", "slow": None, "mode": None}}
    assert shown(frame) == [
        (0, 1.0, None, "SAFE"),
        (0.5, None, 2**63 + 1, None),
        (1, 2.0, None, None),
        (2, 3.0, None, None),
        (3, 4.0, None, "RUN"),
        (8, 9.0, None, None),
    ]
    assert list(await client.frame(vehicle)) == sorted(RATES)
    assert shown(await client.frame(vehicle, "mode", begin=T + S, end=T + 3 * S)) == [(0, "SAFE")]


async def test_a_held_value_lasts_until_its_end_and_no_longer(client, vehicle):
    await client.publish(vehicle, RATES)
    assert shown(await client.frame(vehicle, RATES, begin=T + 1_500_000, hold=True)) == [
        (1.5, 2.0, 2**63 + 1, "SAFE"),
        (2, 3.0, 2**63 + 1, "SAFE"),
        (3, 4.0, None, "RUN"),
        (8, 9.0, None, None),
    ]


async def test_at_a_resolution_gaps_are_empty_rows_and_states_are_the_latest(client, vehicle):
    await client.publish(vehicle, RATES | {"on": at((0, False, 0.1), (0.1, True, 0.1))})
    frame = await client.frame(vehicle, ["fast_V", "mode", "on"], resolution="2s", min_max=True)
    assert list(frame) == ["fast_V", "fast_V.min", "fast_V.max", "mode", "on"]
    assert (frame.index.freq, frame.attrs["units"]["fast_V.max"]) == (pd.Timedelta("2s"), "V")
    assert shown(frame) == [
        (0, 1.5, 1.0, 2.0, "SAFE", True),
        (2, 3.5, 3.0, 4.0, "RUN", None),
        (4, None, None, None, "RUN", None),
        (6, None, None, None, None, None),
        (8, 9.0, 9.0, 9.0, None, None),
    ]


async def test_a_run_gives_its_span_and_its_zero(client, http_only, vehicle, tmp_path):
    await client.publish(vehicle, RATES)
    span = {"begin": NOON + timedelta(seconds=1), "end": T + 3 * S, "zero": T + 2 * S}
    await client.runs.add(vehicle, "burn", **span)
    (await http_only.frame(vehicle, "fast_V", run="burn")).to_parquet(tmp_path / "burn.parquet")
    frame = pd.read_parquet(tmp_path / "burn.parquet")
    assert shown(frame) == [(1, 2.0), (2, 3.0)]
    assert list((frame.index - pd.Timestamp(frame.attrs["zero"])).total_seconds()) == [-1, 0]
    assert shown(await client.frame(vehicle, "fast_V", run="burn", resolution="1m")) == [(0, 2.5)]
    with pytest.raises(RefusedError, match="'burn'"):
        await client.frame(vehicle, run="brun")


async def test_derived_channels_are_columns_too_and_stay_derived(client, new_vehicle):
    source, copy = new_vehicle(), new_vehicle()
    await client.publish(source, RATES)
    await client.derived.set(source, "load_W", "fast_V * if(mode == 'RUN', 10, 1)")
    await client.derived.set(source, "high", "fast_V > 1")
    names = ["load_W", "high"]
    frame = await client.frame(source, [*names, "fast_V"])
    assert frame.attrs["units"]["load_W"] == "W"
    assert shown(frame[names]) == [
        (0, 1.0, False),
        (1, 2.0, True),
        (2, 3.0, True),
        (3, 40.0, True),
        (8, None, True),
    ]
    for resolution in "10s", "15s":
        means = await client.frame(source, names, resolution=resolution, min_max=True)
        assert shown(means) == [(0, 11.5, 1.0, 40.0, True)]

    receipt = await client.publish(source, frame)
    assert (receipt.stored, receipt.duplicates) == (0, 5)
    assert [each.split()[0] for each in receipt.warnings] == ["high", "load_W"]
    assert (await client.publish(source, frame["high"])).stored == 0
    assert (await client.publish(copy, frame)).stored == 14


async def test_odd_channels_at_a_resolution(client, vehicle):
    labels = {"channelName": "gear", "labels": {"1": "LOW", "3": "HIGH"}}
    odd = {
        "ticks": at((0, 1, 0), (1, 3, 0)),
        "flaky": at((0, 2**62, 1), (1, "ERR", 1), (2, math.nan, 1), (3, True, 1)),
        "gear": at((0, 1, 1), (1, 3, 1)),
    }
    await client.publish(vehicle, odd | {"_schema": at((0, labels, 9))})
    for resolution in "7s", "10s":
        frame = await client.frame(vehicle, odd, resolution=resolution)
        assert shown(frame)[0][1:] == (2.0, 2.0**62, 3)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
async def test_means_equal_those_of_the_samples_at_any_resolution(client, vehicle, seed):
    chance, samples, time = random.Random(seed), [], T
    for _ in range(1_500):
        time += chance.choice([0] * 30 + [700_000, 25 * S])
        lasts = chance.choice([100_003] * 60 + [7, 900_000, 14 * S])
        samples.append(Sample(time, chance.uniform(-100, 100), time := time + lasts))
    await client.publish(vehicle, {"x": samples}, stream="dump")
    beg, val, end = map(np.array, zip(*samples, strict=True))
    for step in S, 10 * S, 25 * S, 60 * S, 3_600 * S:
        for begin, stop in (T - 99 * S, time + 99 * S), (T + 12_345_678, time - 7_654_321):
            frame = await client.frame(
                vehicle, "x", begin=begin, end=stop, resolution=step, min_max=True
            )
            expected = {}
            for row in range(begin // step * step, stop, step):
                weights = np.minimum(end, min(row + step, stop)) - np.maximum(beg, max(row, begin))
                if len(mine := val[weights > 0]):
                    mean = np.average(mine, weights=weights[weights > 0])
                    expected[row] = mean, mine.min(), mine.max()
            filled = frame.dropna()
            assert list(map(parse_time, filled.index)) == list(expected)
            np.testing.assert_allclose(filled.values, list(expected.values()), atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_latest_sample_is_found_also_among_overlapping_ones(seed):
    chance = np.random.default_rng(seed)
    beg = np.sort(chance.integers(0, 100, 15))
    end = beg + chance.choice([0, 1, 3, 10, 30], 15)
    begins = np.arange(-5, 140)
    for width in 1, 4:
        expected = [
            max(
                (n for n in range(15) if beg[n] < t + width and max(end[n], beg[n] + 1) > t),
                default=-1,
            )
            for t in begins
        ]
        assert (
            aligning.latest(aligning.Spans(beg, end), begins, begins + width).tolist() == expected
        )


async def test_every_kind_of_value_comes_back_and_can_be_published_again(client, new_vehicle):
    kinds = {
        "count": at((0, -(2**63), 1), (2, 2**53 + 1, 1)),
        "wide": at((1, 2**64 - 1, 1)),
        "on": at((0, True, 1), (1, False, 1)),
        "text": at((0, "", 1), (1, "NaN", 1)),
        "blob": at((1, b"\xff", 1)),
        "object": at((0, {"a": 1}, 1), (1, {"b": [2]}, 1), (2, [1, "x"], 1)),
        "mixed": at((0, 1, 1), (1, "ERR", 1), (2, b"ERR", 1), (3, math.inf, 1), (4, True, 1)),
        "twice": at((0, 1.5, 1), (0, 2.5, 1), (1, 3.5, 1)),
        "beg": at((0, 7, 1)),
        "end": at((0, 8, 1)),
    }
    source, copy = new_vehicle(), new_vehicle()
    await client.publish(
        source, kinds | {"_schema": at((0, {"channelName": "wide", "units": "B"}, 9))}
    )
    frame = await client.frame(source, kinds)
    assert list(map(str, frame.dtypes[:5])) == ["Int64", "UInt64", "boolean", "string", "object"]
    assert [row[0] for row in shown(frame)] == [0, 0, 1, 2, 3, 4]
    assert (await client.publish(source, frame)).stored == 0
    assert (await client.publish(copy, frame)).stored == sum(map(len, kinds.values()))
    for name, samples in kinds.items():
        expected = sorted(repr(each[:2]) for each in samples)
        assert sorted(repr(each[:2]) for each in await client.fetch_samples(copy, name)) == expected
    again = await client.frame(copy, kinds)
    assert again.attrs == frame.attrs
    assert again.attrs["units"]["wide"] == "B"


async def test_published_means_keep_their_gaps(client, vehicle):
    await client.publish(vehicle, RATES)
    means = await client.frame(vehicle, "fast_V", resolution="2s")
    await client.publish(vehicle, means["fast_V"].rename("mean"))
    assert await client.fetch_samples(vehicle, "mean") == at((0, 1.5, 2), (2, 3.5, 2), (8, 9.0, 2))
    await client.publish(vehicle, means["fast_V"].rename("coarser").resample("6s").mean())
    assert await client.fetch_samples(vehicle, "coarser") == at((0, 2.5, 6), (6, 9.0, 6))
    await client.publish(vehicle, means["fast_V"].rename("last")[-1:])
    assert await client.fetch_samples(vehicle, "last") == at((8, 9.0, 2))


async def test_an_empty_range_has_the_columns_and_no_rows(client, vehicle):
    await client.publish(vehicle, RATES)
    for options in {}, {"hold": True}, {"resolution": "1m", "min_max": True}:
        for end in T + 100 * S, T + 99 * S:
            frame = await client.frame(vehicle, RATES, begin=T + 99 * S, end=end, **options)
            assert (len(frame), str(frame.index.tz)) == (0, "UTC")
            assert len(frame.columns) == (7 if "min_max" in options else 3)
            assert (await client.publish(vehicle, frame)).stored == 0


async def test_a_wrong_request_is_refused_with_its_cause(client, vehicle, new_vehicle):
    await client.publish(vehicle, RATES | {"slow.min": [Sample(0, 1)]})
    for number, channels, options, cause in (
        (vehicle, ["mode", "fast_v"], {}, "no channel 'fast_v' .the nearest known one is 'fast_V'"),
        (vehicle, [5], {}, "channels.0: Input should be a valid string"),
        (new_vehicle(), "mode", {}, "has no data"),
        (vehicle, "mode", {"begin": 2, "end": 1}, "end is before begin"),
        (vehicle, "mode", {"begin": pd.NaT}, "begin: .* is not a time"),
        (vehicle, "mode", {"resolution": "fine"}, "not a duration"),
        (vehicle, "mode", {"min_max": True}, "needs a resolution"),
        (vehicle, "mode", {"hold": True, "resolution": "1s"}, "hold is for raw"),
        (vehicle, (), {"resolution": "1s"}, "From 1970-01-01.* the limit is 100,000,000"),
        (vehicle, (), {"resolution": "1d", "min_max": True}, "'slow.min', which is also a channel"),
    ):
        with pytest.raises(RefusedError, match=cause):
            await client.frame(number, channels, **options)


async def test_without_pandas_the_error_says_how_to_get_it(client, monkeypatch):
    monkeypatch.delitem(sys.modules, "downrange.fetching_frames", raising=False)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(DownrangeError, match="pip install pandas"):
        await client.frame(1)


NAIVE = pd.DatetimeIndex(["2026-03-01 12:00:00", "2026-03-01 12:00:01"])


async def test_any_index_of_times_is_published(client, vehicle):
    indexes = {
        "naive": NAIVE,
        "named": NAIVE.rename("when"),
        "seconds": NAIVE.as_unit("s"),
        "zoned": NAIVE.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        "nanoseconds": NAIVE.as_unit("ns") + pd.Timedelta(999, "ns"),
        "arrow": NAIVE.astype("timestamp[ms][pyarrow]"),
    }
    for name, index in indexes.items():
        await client.publish(vehicle, pd.DataFrame({name: [1.5, 2.5]}, index))
        assert await client.fetch_samples(vehicle, name) == at((0, 1.5, 1), (1, 2.5, 1)), name
    columns = {"end": [NOON + timedelta(seconds=0.5)] * 2, ("a", "b"): pd.Categorical(["x", None])}
    columns |= {"nothing": [math.nan, None], "never": pd.NaT, "objects": [None, pd.NA]}
    assert (await client.publish(vehicle, pd.DataFrame(columns, NAIVE[[0, 0]]))).stored == 1
    assert await client.fetch_samples(vehicle, "a.b") == at((0, "x", 0.5))


async def test_units_go_with_a_column_of_times_too(client, vehicle):
    frame = pd.DataFrame({"beg": [0, S], "thrust": [1.0, 2.0]}, NAIVE)
    frame.attrs["units"] = {"thrust": "kN"}
    await client.publish(vehicle, frame)
    [channel] = await client.channels(vehicle)
    assert (channel["beg"], channel["units"]) == (0, "kN")


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.DataFrame({"x": [1]}), "needs a DatetimeIndex"),
        (pd.DataFrame({"x": [1]}, pd.to_timedelta(["1s"])), "has the type timedelta64"),
        (pd.DataFrame({"x": [1, 2]}, pd.DatetimeIndex([NOON, pd.NaT])), "Row 1 has no time"),
        (pd.DataFrame({"x": [1, 1]}, pd.to_datetime([100, 200])), "whole microseconds"),
        (pd.DataFrame({"x": [1, 2**70]}, NAIVE), "column 'x' .* does not fit 64 bits"),
        (pd.DataFrame({"x": [1j, 2j]}, NAIVE), "column 'x' cannot"),
        (pd.DataFrame({"beg": [0, 1], "x": [1, "a"]}), "cannot be published"),
        (pd.Series([1, 2], NAIVE), "needs a channel's name"),
    ],
)
async def test_a_frame_that_cannot_be_stored_as_it_is_is_refused(client, vehicle, frame, cause):
    with pytest.raises(RefusedError, match=cause):
        await client.publish(vehicle, frame)


MIDNIGHT = 1_767_225_600 * S
MIDNIGHTS = [
    date(2026, 1, 1),
    datetime(2026, 1, 1),  # noqa: DTZ001
    datetime(2026, 1, 1, 9, tzinfo=timezone(timedelta(hours=9))),
    pd.Timestamp("2026-01-01 00:00:00.000000999"),
    pd.Timestamp("2026-01-01 01:00", tz="Europe/Paris"),
    np.datetime64("2026"),
    np.datetime64("2026-01-01T00:00:00.000000999"),
]
MINUTES = (
    timedelta(minutes=1),
    pd.Timedelta("1min"),
    np.timedelta64(1, "m"),
    np.timedelta64(60 * 10**9, "ns"),
)


async def test_arguments_take_every_kind_of_time_and_duration(client, vehicle):
    await client.publish(vehicle, {"x": [Sample(MIDNIGHT - S, 0, MIDNIGHT)]})
    for midnight in MIDNIGHTS:
        replace = Replace(begin=midnight, end=date(2026, 1, 2))
        sample = Sample(midnight, 1, np.datetime64("2026-01-01T00:00:01"))
        await client.publish(vehicle, {"x": [sample]}, replace=replace)
        [found] = await client.fetch_samples(vehicle, "x", begin=midnight)
        assert found == Sample(MIDNIGHT, 1, MIDNIGHT + S)
        assert found.time == to_datetime(MIDNIGHT) == datetime(2026, 1, 1, tzinfo=UTC)
        assert (await client.frame(vehicle, "x", end=midnight))["x"].tolist() == [0]
    for minute in MINUTES:
        [mean] = await client.fetch_samples(vehicle, "x", begin=MIDNIGHT, min_duration=minute)
        assert mean.end - mean.beg == parse_duration(minute) == 60 * S
    for wrong in pd.NaT, np.datetime64("NaT"), np.datetime64("12026"):
        with pytest.raises(RefusedError):
            await client.fetch(vehicle, "x", begin=wrong)
        with pytest.raises(RefusedError):
            await client.publish(vehicle, {"x": [Sample(wrong, 1)]})


@pytest.mark.parametrize(
    ("parse", "wrong"),
    [
        (parse_time, np.timedelta64(5, "s")),
        (parse_duration, np.timedelta64(1, "M")),
        (parse_duration, np.timedelta64(5)),
        (parse_duration, np.timedelta64("NaT")),
        (parse_duration, np.datetime64("2026")),
        (parse_duration, "1M"),
        (parse_duration, "1MS"),
    ],
)
def test_what_is_no_plain_time_or_duration_is_refused(parse, wrong):
    with pytest.raises(FormatError):
        parse(wrong)


async def test_durations_as_pandas_has_them(client, vehicle):
    await client.publish(vehicle, pd.DataFrame({"lag": pd.to_timedelta(["1.5s"])}, [NOON]))
    for resolution, start in ("1D", -12 * 3_600), ("2H", 0):
        frame = await client.frame(vehicle, "lag", resolution=resolution)
        assert (shown(frame), frame.attrs["units"]) == ([(start, 1_500_000)], {"lag": "us"})
