"""What a user should know about a definition: what is left out, and where a guess was made."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from downrange_formats.errors import FormatError
from downrange_formats.xtce.packet_time import PacketTime
from downrange_formats.xtce.survey import Survey

_MOST_NAMES, _MOST_CAUSES = 20, 50


def find_warnings(survey: Survey, time: PacketTime) -> list[str]:
    causes = list(survey.left_out.items())
    found = [f"Left out {_listed(names)}: {why}." for why, names in causes[:_MOST_CAUSES]]
    if rest := [name for _, names in causes[_MOST_CAUSES:] for name in names]:
        found.append(f"Left out for other causes: {_listed(rest)}.")
    kinds = survey.packets.items()
    if doubtful := [f"{time.clock_of(e)[0]} in {name}" for name, e in kinds if time.is_doubtful(e)]:
        found.append(
            "These are taken as the packet's clock, but may be dates in its payload: "
            f"{_listed(doubtful)}. Name the clock with --time."
        )
    if not time.may_lack and (timeless := [name for name, e in kinds if not time.clock_of(e)]):
        found.append(
            f"These packets have no clock, and give no samples: {_listed(timeless)}. "
            "Name their fields too in --time, or give --reception-time."
        )
    if survey.repeated:
        numbered = (f"{name}[0] to {name}[{most - 1}]" for name, most in survey.repeated.items())
        found.append(
            f"A parameter that stands in a packet several times is numbered: {_listed(numbered)}. "
            "Its plain name has the last value."
        )
    channels = survey.channels.items()
    if mirrored := [name for name, of in channels if getattr(of.encoding, "mirrored", False)]:
        found.append(
            f"The bits of {_listed(mirrored)} are read in reverse, as their bitOrder says. "
            "Yamcs ignores bitOrder, so remove it if its values were the right ones."
        )
    return found


@contextmanager
def naming_left_out(survey: Survey) -> Iterator[None]:
    """A clock that cannot be found may be among what is not supported."""
    try:
        yield
    except FormatError as error:
        if not survey.left_out:
            raise
        why, names = next(iter(survey.left_out.items()))
        raise FormatError(f"{error}. Left out {_listed(names)}: {why}") from None


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_NAMES:,} more" if len(every) > _MOST_NAMES else ""
    return ", ".join(every[:_MOST_NAMES]) + more
