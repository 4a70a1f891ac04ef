"""What an XTCE document says about packets, with every reference to a type or container resolved.

Sizes and positions are in bits. `place` is where it is written, for error messages.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from downrange_formats.errors import FormatError


class UnsupportedError(FormatError):
    """Lawful XTCE that is not decoded. It costs only the fields or packets that need it."""


class Place(NamedTuple):
    file: str  # empty, unless there are several
    line: int | None

    def fault(self, cause: str, kind: type[FormatError] = FormatError) -> FormatError:
        error = kind(cause, line=self.line)
        if self.file:
            error.args = (f"{self.file}{', ' if self.line else ': '}{error}",)
        return error


@dataclass(frozen=True, slots=True)
class Reference:
    """The value of another field of the same packet. `member` is a path such as `.x` or `[2]`."""

    parameter: str
    member: str
    calibrated: bool
    place: Place

    @property
    def name(self) -> str:
        return self.parameter + self.member

    def names(self, repeats: tuple[str, ...]) -> Iterator[str]:
        """The channels it may mean inside repeated entries: of this round first, then outwards."""
        for depth in range(len(repeats), -1, -1):
            yield self.parameter + "".join(repeats[:depth]) + self.member


@dataclass(frozen=True, slots=True)
class Comparison:
    left: Reference
    operator: str
    right: Reference | str


@dataclass(frozen=True, slots=True)
class Junction:
    needs_all: bool
    conditions: tuple[Condition, ...]


Condition = Comparison | Junction


@dataclass(frozen=True, slots=True)
class Dynamic:
    reference: Reference
    slope: Fraction
    intercept: Fraction


@dataclass(frozen=True, slots=True)
class Lookup:
    cases: tuple[tuple[Condition, int], ...]


# A size, count, index or position.
Amount = int | Dynamic | Lookup


class NumberEncoding(NamedTuple):
    form: str
    bits: int
    little_endian: bool
    packed: bool = False
    """Its position counts from the low bit of a byte, as in a little-endian C bit field."""
    mirrored: bool = False
    """Its first bit is the least significant."""

    @property
    def is_float(self) -> bool:
        return self.form in ("IEEE754", "MILSTD_1750A")


class StringEncoding(NamedTuple):
    """Without `bits`, the size tag or the terminator says where the field ends."""

    bits: Amount | None
    codec: str
    terminator: bytes
    tag_bytes: int
    little_endian: bool
    max_bits: int | None


class BinaryEncoding(NamedTuple):
    bits: Amount


Encoding = NumberEncoding | StringEncoding | BinaryEncoding


@dataclass(frozen=True, slots=True)
class Polynomial:
    terms: tuple[tuple[float, int], ...]  # coefficient, exponent


@dataclass(frozen=True, slots=True)
class Spline:
    raw: tuple[float, ...]
    calibrated: tuple[float, ...]
    sloped: tuple[bool, ...]  # from each point to the next
    extrapolate: bool


@dataclass(frozen=True, slots=True)
class Formula:
    """In postfix order: constants, other fields, None for the raw value, and operators' names."""

    steps: tuple[float | Reference | str | None, ...]


Calibrator = Polynomial | Spline | Formula
TimeScale = Literal["utc", "tai", "gps"]


@dataclass(frozen=True, slots=True)
class Epoch:
    """`reading_us` is what a calendar clock on `scale` showed at the epoch, counted from 1970."""

    reading_us: int
    scale: TimeScale


@dataclass(frozen=True, slots=True)
class Timing:
    """A time is `value * tick_us + offset_us` after its origin."""

    tick_us: Fraction
    offset_us: Fraction
    origin: Epoch | Reference


class Label(NamedTuple):
    low: float
    high: float
    text: str


Kind = Literal["int", "float", "bool", "enum", "text", "bytes", "time"]


@dataclass(frozen=True, slots=True, eq=False)
class Scalar:
    """A type with one value. Of the `contexts`, the first that holds replaces `calibrator`."""

    kind: Kind
    encoding: Encoding
    units: str = ""
    description: str = ""
    calibrator: Calibrator | None = None
    contexts: tuple[tuple[Condition, Calibrator], ...] = ()
    labels: tuple[Label, ...] = ()
    timing: Timing | None = None
    counts: Scalar | None = None
    """The same without its calibrators, if raw counts are to be stored too."""

    @property
    def operands(self) -> list[Reference]:
        """The other fields that its formulas use."""
        calibrators = (self.calibrator, *(each for _, each in self.contexts))
        steps = (step for each in calibrators if isinstance(each, Formula) for step in each.steps)
        return [step for step in steps if isinstance(step, Reference)]


class CucSize:
    """The size of a CCSDS unsegmented time code, which its own first byte states."""

    @staticmethod
    def bits(preamble: int) -> int:
        """Of the coarse and the fine time after that byte."""
        return 8 * (1 + (preamble >> 2 & 3) + (preamble & 3))


@dataclass(frozen=True, slots=True, eq=False)
class Opaque:
    """A value that is not decoded. Without `bits`, the place of what follows it is unknown."""

    bits: Amount | CucSize | None
    why: str


class Member(NamedTuple):
    name: str
    type: ParameterType
    description: str


@dataclass(frozen=True, slots=True, eq=False)
class Aggregate:
    members: tuple[Member, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Array:
    """One dimension; `first` and `last` are both inclusive."""

    element: ParameterType
    first: Amount
    last: Amount


ParameterType = Scalar | Opaque | Aggregate | Array
Anchor = Literal["previousEntry", "containerStart", "containerEnd"]
RAW_SUFFIX = ".raw"
MAY_BE_MISSING = "A file may be missing: give all the files of the definition, or their folder"
# One such parameter often fills every gap of a packet, and its values mean nothing.
is_padding = re.compile(
    r"(?<![a-z])(spare|pad|padding|reserved|filler|unused)(?![a-z])", re.I
).search


@dataclass(frozen=True, slots=True, eq=False)
class Parameter:
    name: str
    type: ParameterType
    description: str


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    content: Parameter | Container
    place: Place
    condition: Condition | None = None
    location: Amount = 0
    anchor: Anchor = "previousEntry"
    repeat: Amount | None = None
    repeat_gap: Amount = 0


@dataclass(frozen=True, slots=True, eq=False)
class Container:
    name: str
    place: Place
    abstract: bool
    restriction: Condition | None
    entries: tuple[Entry, ...]
    inheritors: tuple[Container, ...]
    bits: Amount | None
    unsupported: str = ""
    """Why no packet can be matched to it, if so."""


class Channel(NamedTuple):
    name: str
    type: Scalar
    description: str


class Field(NamedTuple):
    """A channel's place in a packet. `repeats` holds the indices of the entries around it."""

    channel: Channel
    start: int
    bits: int
    repeats: tuple[str, ...]


class UndecodableError(Exception):
    """A packet contradicts its definition. The message says how, for the report."""
