"""What each column of a table is for, from the columns' names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import takewhile

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_CHANNELS, MAX_NAME_CHARS
from downrange_formats.tables.dates import is_time
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.zones import without_zone

# The names for each role, best rank first. The best match takes the role; others stay channels.
_TIME = (
    "beg",
    "time timestamp datetime begin utc unix unixtime unixtimestamp epochtime generationtime zeit",
    "t ts date datum epoch start starttime begintime elapsed elapsedtime met gmt scet seconds",
)
_DATE = ("date datum", "day")
_END = ("end", "endtime stoptime")
_CHANNEL = (
    "channel channelname parameter parametername param mnemonic",
    "name signal sensor metric variable tag key series",
)
_VALUE = ("value val", "engvalue reading")
_UNITS = ("unit units",)
_CALENDAR = (("year yr yyyy yy",), ("month mon mo",), ("day dd",))
_DAY_OF_YEAR = ("doy dayofyear yday julianday",)
_CLOCK = (("hour hours hr hh",), ("minute minutes min mn",), ("second seconds sec ss",))
_TAG = (
    "target packet tags tag host hostname device deviceid node nodeid sensor sensorid station "
    "stationid source instance series measurement vehicle satellite spacecraft location site "
    "serial board rail name metric",
)

_UNIT_NAMES = {
    name: unit
    for unit, names in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis milliseconds",
        "us": "us µs μs usec micros microseconds",
        "ns": "ns nsec nanos nanoseconds",
    }.items()
    for name in names.split()
}
# These count only where nothing else does, because `t_min` may be the lowest temperature.
_LONG_UNIT = re.compile(
    r"(?P<rest>.*?)(?:^|[\W_]+)(?:in )?(?:(?P<min>min|mins|minutes?)|(?P<h>h|hrs?|hours?)"
    r"|(?P<d>days))\W*",
    re.IGNORECASE,
)
_QUALIFIERS = {"utc", "gmt", "z", "iso", "unix", "epoch", "in", *_UNIT_NAMES}


@dataclass(frozen=True, slots=True)
class ColumnRoles:
    """Positions of columns. A table is long if it has a `channel`, and wide if not."""

    names: Sequence[str]
    time: int
    date: int | None
    end: int | None
    channel: int | None
    value: int | None
    units: int | None
    # The channels of a wide table, or the extra columns of a long one.
    others: Sequence[int]
    series: Sequence[int] = ()
    # All the columns of a time that is written in more than two, from the year on.
    parts: Sequence[int] = ()

    @property
    def timing(self) -> list[int]:
        return list(self.parts) or [i for i in (self.date, self.time) if i is not None]

    @property
    def describing(self) -> list[int]:
        """The columns that say when and what a row's values are."""
        rest = (self.end, self.channel, self.units, *self.series)
        return [*self.timing, *(i for i in rest if i is not None)]

    @property
    def holding_values(self) -> list[int]:
        return [*([] if self.value is None else [self.value]), *self.others]

    def label(self, column: int) -> str | int:
        """A column as an error message names it."""
        name = self.names[column]
        return name if 0 < len(name) <= 60 and name.isprintable() else column + 1


@lru_cache(maxsize=MAX_CHANNELS + 1)
def _split(name: str) -> tuple[str, str | None]:
    """A name without case, punctuation and qualifiers, and its time unit: `Time (ms)`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:MAX_NAME_CHARS])
    words = re.findall(r"[^\W_]+", spaced.lower())
    unit = _UNIT_NAMES.get(words[0]) if len(words) == 1 else None
    while len(words) > 1 and words[-1] in _QUALIFIERS:
        unit = _UNIT_NAMES.get(words.pop(), unit)
    if words[1:] and words[0] in ("utc", "gmt"):
        del words[0]
    return "".join(words), unit


def unit_of(name: str) -> str | None:
    if unit := _split(name)[1]:
        return unit
    match = _LONG_UNIT.fullmatch(name[:MAX_NAME_CHARS])
    return match.lastgroup if match else None


@lru_cache(maxsize=MAX_CHANNELS + 1)
def _bare(name: str) -> str:
    """Without a zone, or a unit longer than a second."""
    name = without_zone(name[:MAX_NAME_CHARS])
    return match["rest"] if (match := _LONG_UNIT.fullmatch(name)) else name


def is_tag_name(name: str) -> bool:
    return _rank(name, _TAG) == 0


def _rank(name: str, role: Sequence[str]) -> int | None:
    return _ranks(role).get(_split(name)[0])


@cache
def _ranks(role: Sequence[str]) -> dict[str, int]:
    return {name: rank for rank, names in enumerate(role) for name in names.split()}


def _best(names: Sequence[str], role: Sequence[str], taken: Sequence[int | None] = ()) -> list[int]:
    ranks = {i: _rank(name, role) for i, name in enumerate(names) if i not in taken}
    best = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [i for i, rank in ranks.items() if rank == best]


def is_plain_time_name(name: str) -> bool:
    """Whether a name is hardly ever anything but the name of a time column."""
    return _rank(name, _TIME) in (0, 1) and _split(name)[0] != "utc"


def is_channel_name(name: str) -> bool:
    return _rank(name, _CHANNEL) == 0


def named_times(names: Sequence[str], wanted: str | None) -> list[int]:
    """The columns that could be the time, going by names alone."""
    if wanted is None:
        return _best(names, _TIME) or _best(list(map(_bare, names)), _TIME)
    return _named(names, wanted) or _named(names, wanted.rpartition("+")[2])


def _named(names: Sequence[str], wanted: str) -> list[int]:
    wanted = wanted.strip()
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if name.lower() == wanted.lower()]


def column_named(names: Sequence[str], wanted: str, option: str) -> int:
    """By its name, or by its number from 1."""
    if found := _named(names, wanted):
        return found[0]
    if re.fullmatch("[0-9]{1,6}", wanted) and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    raise FormatError(f"no column is named {quote(wanted)}: give {option} one of {_listed(names)}")


def distinct_names(names: Sequence[str], findings: Findings) -> list[str]:
    """A name that comes again gets a number, as in pandas: `altitude.1`."""
    found, taken, counts = [], set(names), dict[str, int]()
    for name in names:
        own = name
        while name and name in counts and own in taken:
            counts[name] += 1
            own = f"{name}.{counts[name]}"
        if own != name:
            said = (
                f"Several columns are named {quote(name)}, so the next is stored as {quote(own)}."
            )
            findings.warn(f"again {name}", f"{said} To name them yourself, give --names.")
        counts.setdefault(name, 0)
        taken.add(own)
        found.append(own)
    return found


def find_roles(
    names: Sequence[str],
    options: TableOptions,
    peek: Callable[[int], Sequence[str]],
    findings: Findings,
) -> ColumnRoles:
    """`peek` gives a column's first few cells as text; it is asked if no name settles a role."""
    if len(names) > MAX_CHANNELS:
        raise FormatError(f"there are more than {MAX_CHANNELS:,} columns")
    written, names = names, distinct_names(names, findings)
    *before, time = timing = _find_parts(names, options, peek) or _find_time(names, options, peek)
    if written.count(written[time]) > 1 and written[time] and not options.time_column:
        raise FormatError(
            f"several columns are named {quote(written[time])}, and each may be the time of other "
            "columns. If the first holds for all, choose it with --time-column"
        )
    series = [column_named(names, each, "--series") for each in options.series]
    if set(series) & set(timing):
        raise FormatError("--series cannot name the column of the time")
    roles = _find_layout(names, options, [*timing, *series])
    if len(timing) > 2:
        return replace(roles, time=time, series=series, parts=timing)
    return replace(roles, time=time, series=series, date=before[0] if before else None)


def _find_layout(names: Sequence[str], options: TableOptions, used: Sequence[int]) -> ColumnRoles:
    taken: list[int | None] = list(used)

    def take(role: Sequence[str]) -> int | None:
        found = _best(names, role, taken)
        taken.append(found[0] if found else None)
        return taken[-1]

    end = take(_END)
    channel, value, units = take(_CHANNEL), take(_VALUE), take(_UNITS)
    extras = [i for i in range(len(names)) if i not in taken]
    if channel is not None and value is not None and options.layout != "wide":
        if not options.layout and not is_channel_name(names[channel]):
            for extra in (names[i] for i in extras if names[i]):
                raise FormatError(
                    f"{quote(names[channel])} may name each row's channel, or be a channel like "
                    f"{quote(extra)}: give --layout long or --layout wide"
                )
        return ColumnRoles(names, 0, None, end, channel, value, units, extras)

    others = [i for i in range(len(names)) if i not in (*used, end)]
    if options.layout != "long":
        return ColumnRoles(names, 0, None, end, None, None, None, others)
    # Any two columns will do: one that its name does not identify is assigned by position.
    spare = [i for i in extras if names[i]]
    if len(spare) != [channel, value].count(None):
        raise FormatError(
            f"--layout long needs columns named 'channel' and 'value', not {_listed(names)}"
        )
    channel = spare.pop(0) if channel is None else channel
    value = spare.pop(0) if value is None else value
    return ColumnRoles(
        names, 0, None, end, channel, value, units, [i for i in extras if not names[i]]
    )


def _find_parts(
    names: Sequence[str], options: TableOptions, peek: Callable[[int], Sequence[str]]
) -> list[int]:
    """The columns of a time that is spread over several, if it is."""
    if wanted := options.time_column:
        if _named(names, wanted) or wanted.count("+") < 2:
            return []
        return [column_named(names, each, "--time-column") for each in wanted.split("+")]

    def each_of(*roles: Sequence[str]) -> list[int]:
        return [found[0] for found in takewhile(bool, (_best(names, role) for role in roles))]

    if len(day := each_of(*_CALENDAR)) < 3 and len(day := each_of(_CALENDAR[0], _DAY_OF_YEAR)) < 2:
        return []
    clock = each_of(*_CLOCK)
    times = [i for i in _best(names, _TIME) if i not in clock]
    # A log may have a time of its own beside the date that its GPS receiver gave.
    if times or any(is_time(cell, None) for i in range(len(names)) for cell in peek(i)[:1]):
        cells = peek(times[0])[:1] if times and not options.epoch else ()
        return [*day, times[0]] if any(":" in c and not is_time(c, None) for c in cells) else []
    return [*day, *clock] if len(day) + len(clock) > 2 else []


def has_day_of_year(roles: ColumnRoles) -> bool:
    return _rank(roles.names[roles.parts[1]], _DAY_OF_YEAR) == 0


def _find_time(
    names: Sequence[str], options: TableOptions, peek: Callable[[int], Sequence[str]]
) -> list[int]:
    """The column of the date, if there is one, and that of the time."""

    def holds_times(column: int) -> bool:
        return any(is_time(cell, options.time_format) for cell in peek(column))

    wanted = options.time_column
    found = named_times(names, wanted)
    if wanted is None:
        ends = _best(names, _END)
        if not any(is_plain_time_name(names[i]) for i in found):
            # `T` may be a temperature, so prefer a column of dates to an ambiguous name.
            dated = [i for i in range(len(names)) if i not in ends and holds_times(i)]
            found = [i for i in found if i in dated] or dated or found
    elif not found and re.fullmatch("[0-9]{1,6}", wanted) and 0 < int(wanted) <= len(names):
        found = [int(wanted) - 1]
    if not found:
        cause = f"is named {quote(wanted)}" if wanted else "is clearly the time"
        raise FormatError(f"no column {cause}: give --time-column one of {_listed(names)}")
    if len(found) > 1:
        raise FormatError(
            f"the time could be any of {_listed([names[i] for i in found])}: "
            "choose with --time-column"
        )
    if wanted and "+" in wanted and not _named(names, wanted):
        day = wanted.rpartition("+")[0]
        if not (dates := _named(names, day)):
            raise FormatError(f"no column is named {quote(day)}: check --time-column")
    else:
        named = _best(names, _DATE, found) or _best(list(map(_bare, names)), _DATE, found)
        dates = [i for i in named if any(is_time(c, None) for c in peek(i))]
    return [*dates[:1], found[0]]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(quote(name, 30) for name in names[:8]) + (" …" if len(names) > 8 else "")
