import struct
from importlib import resources

import pytest

from downrange_formats.errors import FormatError
from downrange_formats.times import format_time, parse_time
from tests.formats.xtce_writer import (
    absolute,
    bits,
    decode,
    document,
    enumerated,
    housekeeping,
    integer,
    packet,
    tag,
    typed,
)

DOUBLE = tag("FloatDataEncoding", sizeInBits=64)
NO_EPOCH = typed("AbsoluteTime", "TIME", tag("Encoding", bits(32)))
COUNTERS = document(
    [integer("FINE", 16), enumerated("MODE", {0: "OFF"})],
    housekeeping("FINE", "MODE"),
    time=integer("TIME", 32),
)


def times(xtce, *packets, **options):
    frames, _ = decode(xtce, *packets, **options)
    return [format_time(time) for frame in frames for time in frame["beg"].to_pylist()]


@pytest.mark.parametrize(
    ("time", "stamp", "expected"),
    [
        (absolute("TIME"), 1_700_000_000, "2023-11-14T22:13:20.000000Z"),
        (absolute("TIME", "GPS"), 1_167_264_016, "2016-12-31T23:59:59.000000Z"),
        (absolute("TIME", "GPS"), 1_167_264_017, "2016-12-31T23:59:59.000000Z"),
        (absolute("TIME", "GPS"), 1_167_264_018, "2017-01-01T00:00:00.000000Z"),
        (absolute("TIME", "TAI"), 1_861_920_037, "2017-01-01T00:00:00.000000Z"),
        (absolute("TIME", "TAI"), 15, "1958-01-01T00:00:05.000000Z"),
        (absolute("TIME", "J2000"), 0, "2000-01-01T11:58:55.816000Z"),
        (absolute("TIME", "1958-01-01Z"), 5, "1958-01-01T00:00:05.000000Z"),
        (absolute("TIME", "2020-01-01T01:00:00+01:00"), 5, "2020-01-01T00:00:05.000000Z"),
        (absolute("TIME", scale=0.001, offset=60), 1500, "1970-01-01T00:01:01.500000Z"),
        (absolute("TIME", units="days", scale=0.5), 3, "1970-01-02T12:00:00.000000Z"),
        (
            absolute("TIME", encoding=bits(32, encoding="twosComplement")),
            2**32 - 1,
            "1969-12-31T23:59:59.000000Z",
        ),
        (
            absolute("TIME", encoding=bits(64), scale="1E-9"),
            (8_000_000_000_000_001_499).to_bytes(8),
            "2223-07-06T14:13:20.000001Z",
        ),
        (
            absolute("TIME", encoding=DOUBLE),
            struct.pack(">d", 1_700_000_000.000001),
            "2023-11-14T22:13:20.000001Z",
        ),
    ],
)
def test_an_absolute_time_stamps_the_packet_and_is_a_channel(time, stamp, expected):
    [frame], _ = decode(document([], housekeeping(), time=time), packet(time=stamp))
    assert frame["beg"].to_pylist() == frame["TIME"].to_pylist() == [parse_time(expected)]


def test_the_leap_seconds_are_those_of_the_time_zone_database():
    table = resources.files("tzdata.zoneinfo").joinpath("leapseconds").read_text()
    leaps = [line.split()[1:3] for line in table.splitlines() if line.startswith("Leap")]
    months = [f"{year}-07" if month == "Jun" else f"{int(year) + 1}-01" for year, month in leaps]
    midnights = [parse_time(f"{month}-01") // 10**6 for month in months]
    stamps = [utc + 11 + n + step for n, utc in enumerate(midnights) for step in (-2, 0)]
    found = times(document([], housekeeping()), *(packet(time=t) for t in stamps), time_scale="tai")
    assert found == [format_time((utc + step) * 10**6) for utc in midnights for step in (-1, 0)]


def test_an_offset_that_follows_refines_the_time_and_a_later_one_does_not():
    origin = tag("OffsetFrom", parameterRef="TIME")
    types = [absolute("FINE", origin, bits(8), scale=1 / 256), absolute("EVENT", origin, bits(8))]
    xtce = document(types, housekeeping("FINE", "EVENT"))
    [frame], _ = decode(xtce, packet("8005", time=1))
    assert (frame["beg"].to_pylist(), frame["EVENT"].to_pylist()) == ([1_500_000], [6_000_000])
    assert times(xtce, packet("8005", time=1), time="EVENT") == ["1970-01-01T00:00:06.000000Z"]


@pytest.mark.parametrize(
    ("time", "epoch", "scale", "expected"),
    [
        ("TIME:s,FINE:ms", "2020-01-01", None, "2020-01-01T00:02:12.768000Z"),
        ("TIME:s, FINE:20us", "unix", None, "1970-01-01T00:01:40.655360Z"),
        ("TIME:s,FINE:1/65536s", "1958-01-01", None, "1958-01-01T00:01:40.500000Z"),
        ("TIME:0.5d", "2020-01-01", "utc", "2020-02-20T00:00:00.000000Z"),
        ("TIME:s", "2020-01-01", "tai", "2020-01-01T00:01:03.000000Z"),
        ("TIME:s", "2020-01-01", "gps", "2020-01-01T00:01:22.000000Z"),
        ("TIME:7d", "GPS", None, "1981-12-05T23:59:59.000000Z"),
        ("TIME:7d", "GPS", "tai", "1981-12-05T23:59:59.000000Z"),
        ("TIME:7d", "GPS", "utc", "1981-12-06T00:00:00.000000Z"),
    ],
)
def test_named_fields_add_up_to_the_time(time, epoch, scale, expected):
    options = {"time": time, "epoch": epoch, "time_scale": scale}
    assert times(COUNTERS, packet("800000", time=100), **options) == [expected]


@pytest.mark.parametrize("time", [absolute("TIME", "GPS"), NO_EPOCH])
def test_the_epoch_option_overrides_the_xtce(time):
    found = times(document([], housekeeping(), time=time), packet(time=1), epoch="2020-01-01")
    assert found == ["2020-01-01T00:00:01.000000Z"]


def test_a_packet_with_an_impossible_time_is_counted_and_skipped():
    xtce = document([], housekeeping(), time=absolute("TIME", encoding=DOUBLE))
    stamps = [struct.pack(">d", seconds) for seconds in (1e300, 2.0, float("nan"), -1e10)]
    [frame], report = decode(xtce, *(packet(time=t, count=n) for n, t in enumerate(stamps)))
    assert frame["beg"].to_pylist() == [2_000_000]
    assert (report.decoded, report.counts()["bad_time"]) == (1, {"1": 3})


def test_a_container_without_the_time_fields_is_counted_and_skipped():
    containers = housekeeping("T"), housekeeping(apid=2, name="Bare")
    xtce = document([integer("T")], *containers, time=integer("TIME", 32))
    _, report = decode(xtce, packet("01"), packet(apid=2), time="T:s", epoch="UNIX")
    assert (report.decoded, report.counts()["bad_time"]) == (1, {"2": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no absolute time parameter.*Likely fields: TIME, FINE$"),
        ({"time": "TIME:s"}, "--time needs --epoch"),
        ({"time": "fines:s"}, "no packet has 'fines'; the nearest is 'FINE'"),
        ({"time": "TIME"}, "TIME needs a unit"),
        ({"time": "TIME:fortnight"}, "the unit 'fortnight'"),
        ({"time": "TIME:1/0s"}, "the unit '1/0s'"),
        ({"time": "TIME:s,TIME:ms"}, "each field once"),
        ({"time": "MODE:s"}, "MODE is of type enum"),
        ({"time": "TIME:s", "epoch": "1958"}, "'1958' is not an epoch"),
        ({"time": "TIME:s", "epoch": "1958-13-01"}, "'1958-13-01' is not an epoch"),
        ({"time_scale": "tt"}, "must be utc, tai or gps"),
    ],
)
def test_wrong_time_options_are_refused(options, message):
    with pytest.raises(FormatError, match=message):
        decode(COUNTERS, **options)


def test_a_time_without_an_epoch_is_refused():
    with pytest.raises(FormatError, match=r"line 9: .*'TIME'.*give one with --epoch"):
        decode(document([], housekeeping(), time=NO_EPOCH))
