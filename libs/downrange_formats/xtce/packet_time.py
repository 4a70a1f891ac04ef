"""Which fields give a packet its time: those that the options name, or an absolute time."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import get_args

from downrange_formats.errors import FormatError, quote
from downrange_formats.xtce import clock
from downrange_formats.xtce.document import nearest
from downrange_formats.xtce.model import Epoch, Field, Reference, Scalar, TimeScale
from downrange_formats.xtce.survey import ANY_INDEX
from downrange_formats.xtce.values import Evaluator, Values, add_up_time

_LIKELY = re.compile(r"time|sec(?!_?h|ondary)|day|doy|coarse|fine|sclk|clock|tick|(\b|_)met", re.I)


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

    def check(self, channels: Mapping[str, Scalar]) -> None:
        if not (self._named or self.may_lack or any(each.timing for each in channels.values())):
            numbers = (name for name, of in channels.items() if of.kind in ("int", "float"))
            likely = ", ".join([name for name in numbers if _LIKELY.search(name)][:8])
            raise FormatError(
                "the XTCE has no absolute time parameter: name the fields that add up to a "
                "packet's time, as in --time SECONDS:s,MILLIS:ms --epoch 1970-01-01"
                ", or give --reception-time if the packets have no clock"
                + (f". Likely fields: {likely}" if likely else "")
            )
        for name in self._named:
            if name not in channels or ANY_INDEX in name:
                known = (other for other in channels if ANY_INDEX not in other)
                raise FormatError(f"--time: no packet has {quote(name)}{nearest(name, known)}")
            kind = channels[name].kind
            if kind == "time" and (self._ticks or len(self._named) > 1):
                raise FormatError(
                    f"--time: {name} is an absolute time; name it alone, with no unit"
                )
            if kind not in ("time", "int", "float"):
                raise FormatError(f"--time: {name} is of type {kind}, not a number")
            if kind != "time" and name not in self._ticks:
                raise FormatError(f"--time: {name} needs a unit, as in {name}:s or {name}:20us")
        if self._ticks and self._epoch is None:
            raise FormatError(
                "--time needs --epoch, the date from which its fields count: "
                "such as 1958-01-01, UNIX or GPS"
            )

    def read(self, evaluator: Evaluator) -> Values | None:
        """None if these packets lack the fields."""
        fields = evaluator.fields
        if any(name not in fields for name in self._named):
            return None
        if self._ticks and self._epoch:
            terms = [(evaluator.value(fields[n], True), tick) for n, tick in self._ticks.items()]
            return add_up_time(terms, Fraction(0), self._epoch)
        field = fields[next(iter(self._named))] if self._named else _first_time(evaluator)
        return evaluator.value(field, True) if field else None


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
