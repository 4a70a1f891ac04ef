"""Limits and samples for the tests of the rules."""

from downrange_formats.monitoring import LEVELS, Declared
from downrange_formats.xtce import DecodeOptions, Decoder
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.alarms.judging import Judge
from tests.formats import xtce_writer as x
from tests.ingest.store import samples_of

S = 10**6


def ranges(element="StaticAlarmRanges", attributes=None, **levels):
    """As `ranges(Warning=(0, 10))`, with both bounds inclusive."""
    parts = [
        x.tag(f"{level}Range", minInclusive=low, maxInclusive=high)
        for level, (low, high) in levels.items()
    ]
    return x.tag(element, *parts, **attributes or {})


def number(name, *parts):
    return x.typed("Float", name, x.tag("FloatDataEncoding", sizeInBits=64), *parts)


def default(*parts, **attributes):
    return x.tag("DefaultAlarm", *parts, **attributes)


def context(condition, *parts):
    alarm = x.tag("ContextAlarm", *parts, x.tag("ContextMatch", condition))
    return x.tag("ContextAlarmList", alarm)


def xtce_of(*types):
    names = [text.split('name="')[1].split('"')[0] for text in types]
    return x.document(types, x.housekeeping(*names))


def declared(*types):
    return Decoder(xtce_of(*types), DecodeOptions()).limits


def judge_of(**limits):
    return Judge(Book.of(Declared(limits)))


def each_second(start=0, **channels):
    """A sample a second of each channel. None is no sample."""
    return {
        name: [(n * S, (n + 1) * S, each) for n, each in enumerate(own, start) if each is not None]
        for name, own in channels.items()
    }


def levels(limits, name, **channels):
    samples = samples_of(each_second(**channels))
    found = Judge(Book.of(limits))(samples).level[samples.among({name})]
    return [None if each < 0 else LEVELS[each] for each in found.tolist()]
