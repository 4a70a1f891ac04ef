"""Walks every packet that the model describes, once, at load.

It lists the channels, holds them to the limits, and checks that whatever a condition, size or
calibrator refers to is in the same packet: the decoder keeps no values from earlier ones.
"""

from collections import ChainMap
from collections.abc import Sequence

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_CHANNELS, MAX_NESTING, check_channel_name
from downrange_formats.xtce.document import too_deep
from downrange_formats.xtce.expressions import comparisons
from downrange_formats.xtce.model import (
    Aggregate,
    Amount,
    Array,
    Condition,
    Container,
    Dynamic,
    Entry,
    Lookup,
    Parameter,
    ParameterType,
    Reference,
    Scalar,
)
from downrange_formats.xtce.values import parse_literal

# Stands for the index in the name of a channel where each packet says how many there are.
ANY_INDEX = "[]"
_MAX_STEPS = 5 * MAX_CHANNELS


class Survey:
    def __init__(self, root: Container) -> None:
        self.containers: list[str] = []
        self.channels: dict[str, Scalar] = {}
        self._owners: dict[str, str] = {}
        self._seen: ChainMap[str, Scalar] = ChainMap()
        self._dependent: list[tuple[str, Scalar, tuple[str, ...]]] = []
        self._steps = 0
        self._line = root.line
        self._packet(root, 1)
        if not self.containers:
            raise FormatError(
                f"the root container {quote(root.name)} and all that inherit from it are abstract",
                line=root.line,
            )

    def _packet(self, container: Container, depth: int) -> None:
        self._entries(container, (), depth)
        # A calibrator or a time may refer to a later field, so these wait for the container's end.
        while self._dependent:
            self._check_dependent(*self._dependent.pop())
        if not container.abstract:
            self.containers.append(container.name)
        for inheritor in container.inheritors:
            self._seen = self._seen.new_child()
            self._packet(inheritor, depth + 1)
            self._seen = self._seen.parents

    def _included(self, container: Container, repeats: tuple[str, ...], depth: int) -> None:
        self._entries(container, repeats, depth)
        for inheritor in container.inheritors:
            self._included(inheritor, repeats, depth + 1)

    def _entries(self, container: Container, repeats: tuple[str, ...], depth: int) -> None:
        self._step(depth)
        self._check_condition(container.restriction, repeats)
        for entry in container.entries:
            self._entry(entry, repeats, depth)
        self._check_amount(container.bits, repeats)

    def _entry(self, entry: Entry, repeats: tuple[str, ...], depth: int) -> None:
        self._line = entry.line
        self._step(depth)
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
                self._value(content, content.name + "".join(instance), content.type, instance, 1)

    def _value(
        self, owner: Parameter, name: str, of: ParameterType, repeats: tuple[str, ...], depth: int
    ) -> None:
        self._step(depth)
        if isinstance(of, Aggregate):
            for member in of.members:
                self._value(owner, f"{name}.{member.name}", member.type, repeats, depth + 1)
        elif isinstance(of, Array):
            self._check_amount(of.first, repeats)
            self._check_amount(of.last, repeats)
            for index in self._indices(of.first, of.last):
                self._value(owner, name + index, of.element, repeats, depth + 1)
        else:
            self._check_amount(of.encoding.bits, repeats)
            self._add(owner, name, of)
            if of.contexts or of.timing:
                self._dependent.append((name, of, repeats))

    def _add(self, owner: Parameter, name: str, scalar: Scalar) -> None:
        try:
            check_channel_name(name.replace(ANY_INDEX, f"[{MAX_CHANNELS}]"))
        except FormatError as error:
            raise FormatError(error.cause, line=self._line) from None
        if self._owners.setdefault(name, owner.name) != owner.name:
            raise FormatError(
                f"the parameters {quote(self._owners[name])} and {quote(owner.name)} both give a "
                f"channel {quote(name)}: rename one",
                line=self._line,
            )
        self.channels[name] = self._seen[name] = scalar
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
            raise too_deep(self._line, "types or containers")
        self._steps += 1
        if self._steps > _MAX_STEPS:
            raise self._too_many()

    def _too_many(self) -> FormatError:
        return FormatError(
            f"the XTCE gives more than {MAX_CHANNELS:,} channels, or {_MAX_STEPS:,} entries and "
            "fields in all its packets. A large array is better declared as a binary parameter",
            line=self._line,
        )

    def _find(self, reference: Reference, repeats: tuple[str, ...]) -> Scalar:
        for name in reference.names(repeats):
            if name in self._seen:
                return self._seen[name]
        raise FormatError(
            f"{quote(reference.name)} is not a single value that comes earlier in the same packet; "
            "references to other packets are not supported",
            line=reference.line,
        )

    def _check_amount(self, amount: Amount | None, repeats: tuple[str, ...]) -> None:
        if isinstance(amount, Lookup):
            for condition, _ in amount.cases:
                self._check_condition(condition, repeats)
        elif isinstance(amount, Dynamic):
            reference = amount.reference
            if self._find(reference, repeats).kind in ("text", "bytes"):
                raise FormatError(
                    f"{quote(reference.name)} gives a size but is no number", line=reference.line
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
                raise FormatError(
                    f"the {'calibrated' if left.calibrated else 'raw'} value of the {scalar.kind} "
                    f"parameter {quote(left.name)} cannot be compared with {quote(other)}",
                    line=left.line,
                )

    def _check_dependent(self, name: str, scalar: Scalar, repeats: tuple[str, ...]) -> None:
        for condition, _ in scalar.contexts:
            self._check_condition(condition, repeats)
        timing = scalar.timing
        for _step in range(MAX_NESTING):
            if timing is None or not isinstance(origin := timing.origin, Reference):
                return
            if (timing := self._find(origin, repeats).timing) is None:
                raise FormatError(
                    f"{quote(name)} is an offset from {quote(origin.name)}, "
                    "which is no absolute time",
                    line=origin.line,
                )
        raise too_deep(self._line, "time offsets")


def _family(scalar: Scalar, reference: Reference) -> object:
    """Two fields can be compared with each other if this is equal."""
    if scalar.kind == "enum" and reference.calibrated:
        return scalar.labels
    return scalar.kind if scalar.kind in ("text", "bytes") else "number"
