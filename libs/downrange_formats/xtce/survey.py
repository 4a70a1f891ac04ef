"""Walks every packet that the model describes, once, at load.

It lists the channels, holds them to the limits, and checks that whatever a condition, size or
calibrator refers to is in the same packet: the decoder keeps no values from earlier ones.
What fails that check is a fault, which `pruning` takes out.
"""

from collections import ChainMap, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_CHANNELS, MAX_NESTING, check_channel_name
from downrange_formats.xtce.document import too_deep
from downrange_formats.xtce.expressions import comparisons
from downrange_formats.xtce.model import (
    MAY_BE_MISSING,
    RAW_SUFFIX,
    Aggregate,
    Amount,
    Array,
    Condition,
    Container,
    CucSize,
    Dynamic,
    Entry,
    Lookup,
    Opaque,
    ParameterType,
    Reference,
    Scalar,
    UnsupportedError,
    is_padding,
)
from downrange_formats.xtce.values import parse_literal

# Stands for the index in the name of a channel where each packet says how many there are.
ANY_INDEX = "[]"
_MAX_STEPS = 5 * MAX_CHANNELS


class PacketKind(NamedTuple):
    fields: dict[str, Scalar]
    """In their order, without the numbered ones of a parameter that stands twice."""
    inherited: int
    """How many of them are those of its base containers."""
    is_resolved: bool
    """Whether all that it refers to was found."""


class Survey:
    def __init__(self, roots: Sequence[Container]) -> None:
        self.packets: dict[str, PacketKind] = {}
        self.channels: dict[str, Scalar] = {}
        self.repeated: dict[str, int] = {}
        """The parameters that stand in a packet several times, and how often at most."""
        self.left_out: dict[str, dict[str, None]] = defaultdict(dict)
        """For each cause, the names of the fields and packets that it costs."""
        self.faults: dict[object, str] = {}
        self._owners: dict[str, str] = {}
        self._seen: ChainMap[str, Scalar] = ChainMap()
        self._times: ChainMap[str, int] = ChainMap()
        self._dependent: list[tuple[Entry, str, Scalar, tuple[str, ...]]] = []
        self._steps = self._optional = 0
        self._place = roots[0].place
        # Why the place of the next field is unknown, if it is.
        self._lost, self._is_resolved = "", True
        for root in roots:
            self._packet(root, 1, "")

    @contextmanager
    def _blaming(self, part: object) -> Iterator[None]:
        try:
            yield
        except UnsupportedError as error:
            self.faults.setdefault(part, str(error))

    def _packet(self, container: Container, depth: int, unsupported: str) -> None:
        self._seen, self._times = self._seen.new_child(), self._times.new_child()
        before = self._lost, self._is_resolved
        if unsupported := unsupported or container.unsupported:
            self.left_out[unsupported][container.name] = None
        else:
            self._entries(container, (), depth)
            # A calibrator or a time may refer to a later field, so these wait until here.
            while self._dependent:
                entry, name, scalar, repeats = self._dependent.pop()
                with self._blaming((entry, scalar)):
                    self._check_dependent(name, scalar, repeats)
            if not container.abstract:
                fields = {k: v for own in reversed(self._seen.maps) for k, v in own.items()}
                self._steps += len(fields) // 64
                inherited = len(fields) - len(self._seen.maps[0])
                self.packets[container.name] = PacketKind(fields, inherited, self._is_resolved)
        for inheritor in container.inheritors:
            self._packet(inheritor, depth + 1, unsupported)
        self._seen, self._times = self._seen.parents, self._times.parents
        self._lost, self._is_resolved = before

    def _included(self, container: Container, repeats: tuple[str, ...], depth: int) -> None:
        if container.unsupported:
            self._leave_out(container.name, Opaque(None, container.unsupported))
            return
        self._entries(container, repeats, depth)
        self._optional += 1
        for inheritor in container.inheritors:
            self._included(inheritor, repeats, depth + 1)
        self._optional -= 1

    def _entries(self, container: Container, repeats: tuple[str, ...], depth: int) -> None:
        self._step(depth)
        with self._blaming(container):
            self._check_condition(container.restriction, repeats)
            for entry in container.entries:
                self._optional += entry.condition is not None
                with self._blaming(entry):
                    self._entry(entry, repeats, depth)
                self._optional -= entry.condition is not None
            self._check_amount(container.bits, repeats)

    def _entry(self, entry: Entry, repeats: tuple[str, ...], depth: int) -> None:
        self._place = entry.place
        self._step(depth)
        if entry.anchor != "previousEntry":
            self._lost = ""
        if self._lost:
            self.left_out[self._lost][entry.content.name] = None
            return
        self._check_condition(entry.condition, repeats)
        for amount in entry.location, entry.repeat, entry.repeat_gap:
            self._check_amount(amount, repeats)
        if entry.repeat is None:
            instances = [repeats]
        else:
            last = entry.repeat - 1 if isinstance(entry.repeat, int) else entry.repeat
            instances = [(*repeats, index) for index in self._indices(0, last)]
        for instance in instances:
            if isinstance(content := entry.content, Container):
                self._included(content, instance, depth + 1)
            else:
                self._value(entry, content.name + "".join(instance), content.type, instance, 1)

    def _value(
        self, entry: Entry, name: str, of: ParameterType, repeats: tuple[str, ...], depth: int
    ) -> None:
        self._step(depth)
        if self._lost:
            self.left_out[self._lost][name] = None
        elif isinstance(of, Opaque):
            self._check_amount(None if isinstance(of.bits, CucSize) else of.bits, repeats)
            self._leave_out(name, of)
        elif isinstance(of, Aggregate):
            for member in of.members:
                self._value(entry, f"{name}.{member.name}", member.type, repeats, depth + 1)
        elif isinstance(of, Array):
            self._check_amount(of.first, repeats)
            self._check_amount(of.last, repeats)
            for index in self._indices(of.first, of.last):
                self._value(entry, name + index, of.element, repeats, depth + 1)
        else:
            self._check_amount(of.encoding.bits, repeats)
            self._add(entry, name, of)
            if of.counts:
                self._add(entry, name + RAW_SUFFIX, of.counts)
            if of.contexts or of.timing or (of.calibrator and of.operands):
                self._dependent.append((entry, name, of, repeats))

    def _leave_out(self, name: str, value: Opaque) -> None:
        self.left_out[value.why][name] = None
        self._is_resolved &= MAY_BE_MISSING not in value.why
        if value.bits is None and not self._optional:
            self._lost = value.why

    def _add(self, entry: Entry, name: str, scalar: Scalar) -> None:
        owner = entry.content.name
        if name.startswith("_"):
            cause = f"the name {quote(name)} is reserved, as are all that start with '_': rename it"
            self.faults[entry, scalar] = str(self._place.fault(cause))
        else:
            try:
                check_channel_name(name.replace(ANY_INDEX, f"[{MAX_CHANNELS}]"))
            except FormatError as error:
                raise self._place.fault(error.cause) from None
        if self._owners.setdefault(name, owner) != owner:
            raise self._place.fault(
                f"the parameters {quote(self._owners[name])} and {quote(owner)} both give a "
                f"channel {quote(name)}: rename one"
            )
        times = 1
        is_again = name in self._seen and not self._optional and entry.anchor == "previousEntry"
        if is_again and not is_padding(name):
            times = self._times[name] = self._times.get(name, 1) + 1
            self.repeated[name] = max(times, self.repeated.get(name, 0))
        self.channels[name] = self._seen[name] = scalar
        for index in range(max(times - 2, 0), times) if times > 1 else ():
            self.channels[f"{name}[{index}]"] = scalar
        if len(self.channels) > MAX_CHANNELS:
            raise self._too_many()

    def _indices(self, first: Amount, last: Amount) -> Sequence[str]:
        if not (isinstance(first, int) and isinstance(last, int)):
            return [ANY_INDEX]
        if last - first >= MAX_CHANNELS:
            raise self._too_many()
        return [f"[{index}]" for index in range(first, last + 1)]

    def _step(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise too_deep(self._place, "types or containers")
        self._steps += 1
        if self._steps > _MAX_STEPS:
            raise self._too_many()

    def _too_many(self) -> FormatError:
        return self._place.fault(
            f"the XTCE gives more than {MAX_CHANNELS:,} channels, or {_MAX_STEPS:,} entries and "
            "fields in all its packets. A large array is better declared as a binary parameter"
        )

    def _find(self, reference: Reference, repeats: tuple[str, ...]) -> Scalar:
        for name in reference.names(repeats):
            if name in self._seen:
                return self._seen[name]
        raise reference.place.fault(
            f"{quote(reference.name)} is not a single value that comes earlier in the same packet; "
            "references to other packets are not supported",
            UnsupportedError,
        )

    def _check_amount(self, amount: Amount | None, repeats: tuple[str, ...]) -> None:
        if isinstance(amount, Lookup):
            for condition, _ in amount.cases:
                self._check_condition(condition, repeats)
        elif isinstance(amount, Dynamic):
            reference = amount.reference
            if self._find(reference, repeats).kind in ("text", "bytes"):
                raise reference.place.fault(
                    f"{quote(reference.name)} gives a size but is no number"
                )

    def _check_condition(self, condition: Condition | None, repeats: tuple[str, ...]) -> None:
        for comparison in comparisons(condition) if condition else ():
            left, right = comparison.left, comparison.right
            scalar = self._find(left, repeats)
            if isinstance(right, str):
                fits = parse_literal(right, scalar, left.calibrated) is not None
            else:
                fits = _family(scalar, left) == _family(self._find(right, repeats), right)
            if not fits:
                other = right if isinstance(right, str) else right.name
                raise left.place.fault(
                    f"the {'calibrated' if left.calibrated else 'raw'} value of the {scalar.kind} "
                    f"parameter {quote(left.name)} cannot be compared with {quote(other)}",
                )

    def _check_dependent(self, name: str, scalar: Scalar, repeats: tuple[str, ...]) -> None:
        for condition, _ in scalar.contexts:
            self._check_condition(condition, repeats)
        for operand in scalar.operands:
            if self._find(operand, repeats).kind in ("text", "bytes"):
                raise operand.place.fault(f"{quote(operand.name)} is an operand but is no number")
        timing = scalar.timing
        for _step in range(MAX_NESTING):
            if timing is None or not isinstance(origin := timing.origin, Reference):
                return
            if (timing := self._find(origin, repeats).timing) is None:
                raise origin.place.fault(
                    f"{quote(name)} is an offset from {quote(origin.name)}, "
                    "which is no absolute time",
                )
        raise too_deep(self._place, "time offsets")


def _family(scalar: Scalar, reference: Reference) -> object:
    """Two fields can be compared with each other if this is equal."""
    if scalar.kind == "enum" and reference.calibrated:
        return scalar.labels
    return scalar.kind if scalar.kind in ("text", "bytes") else "number"
