"""What each column of a table is for, from the columns' names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_CHANNELS, MAX_NAME_CHARS
from downrange_formats.tables.options import TableOptions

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
    "name signal sensor metric variable tag key",
)
_VALUE = ("value val", "engvalue reading")
_UNITS = ("unit units",)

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
    return _split(name)[1]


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
        return _best(names, _TIME)
    return _named(names, wanted) or _named(names, wanted.rpartition("+")[2])


def _named(names: Sequence[str], wanted: str) -> list[int]:
    wanted = wanted.strip()
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if name.lower() == wanted.lower()]


def find_roles(
    names: Sequence[str], options: TableOptions, holds_times: Callable[[int], bool]
) -> ColumnRoles:
    """`holds_times` tells whether a column has dates in it; it is asked if no name settles it."""
    _check_names(names)
    time, date = _find_time(names, options.time_column, holds_times)
    taken: list[int | None] = [time, date]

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
        return ColumnRoles(names, time, date, end, channel, value, units, extras)

    others = [i for i in range(len(names)) if i not in (time, date, end)]
    if options.layout != "long":
        return ColumnRoles(names, time, date, end, None, None, None, others)
    # Any two columns will do: one that its name does not identify is assigned by position.
    spare = [i for i in extras if names[i]]
    if len(spare) != [channel, value].count(None):
        raise FormatError(
            f"--layout long needs columns named 'channel' and 'value', not {_listed(names)}"
        )
    channel = spare.pop(0) if channel is None else channel
    value = spare.pop(0) if value is None else value
    return ColumnRoles(
        names, time, date, end, channel, value, units, [i for i in extras if not names[i]]
    )


def _check_names(names: Sequence[str]) -> None:
    if len(names) > MAX_CHANNELS:
        raise FormatError(f"there are more than {MAX_CHANNELS:,} columns")
    first: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if name and first.setdefault(name, number) != number:
            raise FormatError(
                f"column {first[name]} is named {quote(name)} too: rename one", column=number
            )


def _find_time(
    names: Sequence[str], wanted: str | None, holds_times: Callable[[int], bool]
) -> tuple[int, int | None]:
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
        dates = [i for i in _best(names, _DATE, found) if holds_times(i)]
    return found[0], dates[0] if dates else None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(quote(name, 30) for name in names[:8]) + (" …" if len(names) > 8 else "")
