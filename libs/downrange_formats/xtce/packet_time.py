"""Which fields give a packet its time: those that the options name, or an absolute time."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from fractions import Fraction
from typing import get_args

from downrange_formats.errors import FormatError, quote
from downrange_formats.times import format_time
from downrange_formats.xtce import clock
from downrange_formats.xtce.document import nearest
from downrange_formats.xtce.model import Epoch, Field, Reference, Scalar, TimeScale
from downrange_formats.xtce.survey import ANY_INDEX, PacketKind
from downrange_formats.xtce.values import Evaluator, Values, add_up_time

_LIKELY = re.compile(r"time|sec(?!_?h|ondary)|day|doy|coarse|fine|sclk|clock|tick|(\b|_)met", re.I)
_SURELY = re.compile(r"(?<![a-z])(seconds|secs?|met|sclk|obt|time|timestamp)$|coarse", re.I)
_HEADER_BITS = 48


class PacketTime:
    def __init__(
        self, time: str | None, epoch: str | None, scale: TimeScale | None, may_lack: bool = False
    ) -> None:
        self.may_lack = may_lack
        """Whether a packet without the fields takes the time of its reception."""
        if scale not in (None, *get_args(TimeScale)):
            raise FormatError(f"--time-scale is {quote(scale)}; it must be utc, tai or gps")
        self._scale = scale
        self._epoch = None if epoch is None else clock.parse_epoch(epoch, scale)
        self._named = {} if time is None else clock.parse_time_fields(time)
        self._ticks = {name: tick for name, tick in self._named.items() if tick is not None}
        self._matches: dict[str, frozenset[str]] = {}
        # Which of the named fields make a whole clock. Each kind of packet may have its own.
        self._whole: set[frozenset[str]] = set()

    def epoch_for(self, declared: str | None) -> Epoch:
        """The epoch of an absolute time parameter, whose XTCE says `declared`.

        The options override the XTCE, unless they are there to describe the counters of `--time`.
        """
        if declared is not None and self._ticks:
            return clock.parse_epoch(declared, None)
        if self._epoch is not None:
            return self._epoch
        if declared is None:
            raise FormatError("there is no Epoch: give one with --epoch")
        return clock.parse_epoch(declared, self._scale)

    def settle(self, channels: Mapping[str, Scalar], packets: Mapping[str, PacketKind]) -> None:
        """Checks the options against the definition, and finds the fields that they mean."""
        if not (self._named or self.may_lack or any(each.timing for each in channels.values())):
            numbers = (name for name, of in channels.items() if of.kind in ("int", "float"))
            likely = ", ".join([name for name in numbers if _LIKELY.search(name)][:8])
            raise FormatError(
                "the XTCE has no absolute time parameter: name the fields that add up to a "
                "packet's time, as in --time SECONDS:s,MILLIS:ms --epoch 1970-01-01"
                ", or give --reception-time if the packets have no clock"
                + (f". Likely fields: {likely}" if likely else "")
            )
        known = [name for name in channels if ANY_INDEX not in name]
        for term in self._named:
            self._matches[term] = frozenset(found := _matching(term, known))
            if not found:
                raise FormatError(f"--time: no packet has {quote(term)}{nearest(term, known)}")
            for name in found:
                self._check_kind(term, name, channels[name].kind)
        had = {frozenset(self._terms(each.fields)) for each in packets.values()}
        # Without the seconds, the milliseconds that another packet adds to them are no clock.
        self._whole = {own for own in had if own and not any(own < other for other in had)}
        for own in self._whole:
            for term in sorted(own - self._ticks.keys()) if len(own) > 1 else ():
                raise FormatError(
                    f"--time: {term} is an absolute time; name it alone, with no unit"
                )
        if self._ticks and self._epoch is None:
            raise FormatError(
                "--time needs --epoch, the date from which its fields count: "
                "such as 1958-01-01, UNIX or GPS"
            )

    def _check_kind(self, term: str, name: str, kind: str) -> None:
        if kind == "time" and term in self._ticks:
            raise FormatError(f"--time: {name} is an absolute time; name it alone, with no unit")
        if kind not in ("time", "int", "float"):
            raise FormatError(f"--time: {name} is of type {kind}, not a number")
        if kind != "time" and term not in self._ticks:
            raise FormatError(f"--time: {name} needs a unit, as in {term}:s or {term}:20us")

    def _terms(self, fields: Mapping[str, object]) -> dict[str, str]:
        """For each part of `--time` that these fields have, the first that it matches."""
        found = {}
        for term, names in self._matches.items():
            if term in fields:
                found[term] = first if (first := f"{term}[0]") in fields else term
            elif name := next((n for n in fields if n in names), None):
                found[term] = name
        return found

    def clock_of(self, packet: PacketKind) -> list[str]:
        """The fields that give this kind of packet its time."""
        if self._named:
            terms = self._terms(packet.fields)
            return list(terms.values()) if frozenset(terms) in self._whole else []
        found: list[str] = []
        for name, scalar in packet.fields.items():
            origin = scalar.timing and scalar.timing.origin
            if found and not (isinstance(origin, Reference) and origin.name == found[-1]):
                break
            found += [name] if origin else []
        return found

    def described(self, fields: Mapping[str, Scalar]) -> dict[str, str | None]:
        """The `unit`, `epoch` and `zone` of a clock, given its fields."""
        timing = next((each.timing for each in fields.values() if each.timing), None)
        epoch = timing.origin if timing else self._epoch
        ticks = [each.timing.tick_us for each in fields.values() if each.timing]
        ticks = ticks or [self._ticks[term] for term in self._terms(fields)]
        found: dict[str, str | None] = {"unit": " + ".join(map(clock.format_tick, ticks))}
        if isinstance(epoch, Epoch):
            found |= {"epoch": format_time(epoch.reading_us), "zone": epoch.scale.upper()}
        return found

    def is_doubtful(self, packet: PacketKind) -> bool:
        """Whether the time that would be taken unasked may be a date in the payload."""
        if self._named or not (own := self.clock_of(packet)):
            return False
        at = list(packet.fields).index(own[0])
        before = list(packet.fields.items())[:at]
        if any(of.kind in ("int", "float") and _SURELY.search(name) for name, of in before):
            return True
        bits = sum(size if isinstance(size := of.encoding.bits, int) else 8 for _, of in before)
        return at >= packet.inherited and bits > _HEADER_BITS

    def read(self, evaluator: Evaluator) -> Values | None:
        """None if these packets lack the fields."""
        if not self._named:
            return evaluator.value(field, True) if (field := _first_time(evaluator)) else None
        terms = self._terms(evaluator.fields)
        if frozenset(terms) not in self._whole:
            return None
        values = {term: evaluator.value(evaluator.fields[n], True) for term, n in terms.items()}
        if self._epoch and terms.keys() <= self._ticks.keys():
            ticks = [(each, self._ticks[term]) for term, each in values.items()]
            return add_up_time(ticks, Fraction(0), self._epoch)
        return next(iter(values.values()))


def _matching(term: str, names: Sequence[str]) -> list[str]:
    """A field's name; or a pattern with * and ?; or the last part of names, as in POWER.MET."""
    if term in names:
        return [term]
    # A bracket is part of a name, as in CELL[3], and not of a pattern.
    pattern = term.replace("[", "[[]")
    found = [name for name in names if fnmatchcase(name, pattern)]
    return found or [name for name in names if fnmatchcase(name, f"*[./]{pattern}")]


def _first_time(evaluator: Evaluator) -> Field | None:
    """The first absolute time, refined by the offsets from it that follow directly."""
    found = None
    for field in evaluator.fields.values():
        timing = field.channel.type.timing
        if found is None:
            found = field if timing else None
        elif (
            timing
            and isinstance(timing.origin, Reference)
            and evaluator.find(timing.origin, field.repeats) is found
        ):
            found = field
        else:
            break
    return found
