"""A vehicle's derived channels, each in terms of stored channels alone."""

import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from downrange_formats.errors import quote
from downrange_formats.limits import MAX_FORMULA_PARTS, MAX_FORMULA_REACH_US
from downrange_telemetry.archive.settings import Derived
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived import tree
from downrange_telemetry.derived.syntax import fault, written
from downrange_telemetry.derived.tree import Call, Node, Number, OverTime, Source
from downrange_telemetry.values import BOOL, FLOAT

_MAX_DEPTH = 150


@dataclass(frozen=True)
class Formula:
    name: str
    expression: str
    node: Node
    units: str | None = None
    description: str | None = None
    is_from_settings: bool = False

    @classmethod
    def of_settings(cls, derived: Derived) -> Self:
        source = Source(derived.source, is_sifted=True)
        node: Node
        if window := derived.window if derived.function != "polynomial" else None:
            node, rest = OverTime(derived.function, source, window), f"{window / 1e6:f}"
            rest = f"{rest.rstrip('0').rstrip('.')}s"
        else:
            numbers = derived.coefficients or ()
            node = Call(derived.function, (source, *map(Number, numbers)))
            rest = ", ".join(map(repr, numbers))
        expression = f"{derived.function}({written(derived.source)}, {rest})"
        return cls(derived.name, expression, node, is_from_settings=True)

    @cached_property
    def sources(self) -> list[str]:
        return sorted({each.name for each in tree.sources_in(self.node)})

    @property
    def members(self) -> list[tuple[str, str]]:
        return sorted({(each.name, each.path) for each in tree.sources_in(self.node) if each.path})

    @cached_property
    def reach_us(self) -> int:
        return tree.reach_us(self.node)

    @cached_property
    def combines(self) -> bool:
        """Whether a value can come from samples that began at different times."""
        inner = (each.argument for each in tree.walk(self.node) if isinstance(each, OverTime))
        return any(len(tree.operands(each)) > 1 for each in (self.node, *inner))

    @cached_property
    def kind(self) -> int:
        return BOOL if tree.is_truth(self.node) else FLOAT

    @cached_property
    def digest(self) -> int:
        """Changes with what it computes."""
        parts = (
            (each.function, getattr(each, "window_us", len(tree.children(each))))
            if isinstance(each, Call | OverTime)
            else each
            for each in tree.walk(self.node)
        )
        return zlib.crc32(repr(list(parts)).encode())

    def missing(self, directory: Directory) -> list[str]:
        """Its sources of which the vehicle has no data."""
        return [name for name in self.sources if not directory[name].has_data]

    def span(self, directory: Directory) -> tuple[int, int]:
        """The time in which all of its sources have data. It ends before it begins if none."""
        sources = [directory[name] for name in self.sources]
        return max(each.first for each in sources), min(each.end for each in sources)


Formulas = Mapping[str, Formula]


def sources_of(formulas: Iterable[Formula]) -> set[str]:
    return {name for each in formulas for name in each.sources}


def stored_for(formulas: Formulas, names: Iterable[str]) -> set[str]:
    """The channels that it takes to read these, of which any may be derived."""
    return {each for n in names for each in (formulas[n].sources if n in formulas else [n])}


def using(formulas: Formulas, names: Collection[str]) -> list[Formula]:
    return [each for each in formulas.values() if any(name in names for name in each.sources)]


def visible(formulas: Formulas, directory: Directory) -> dict[str, Formula]:
    """A stored channel of the same name hides one."""
    return {name: each for name, each in formulas.items() if not directory[name].has_data}


def expanded(formula: Formula, others: Formulas) -> Formula:
    """With the formulas of the derived channels that it uses in the place of their names."""
    parts = iter(range(MAX_FORMULA_PARTS))
    node = _expand(formula.node, others, (formula.name,), parts, 0, None)
    if tree.reach_us(node) > MAX_FORMULA_REACH_US:
        raise fault(0, "its windows, one within another, may reach back a day at most")
    return replace(formula, node=node)


def _expand(
    node: Node,
    others: Formulas,
    path: tuple[str, ...],
    parts: Iterator[int],
    depth: int,
    at: int | None,
) -> Node:
    """`at` is where the outermost formula names the one that this node is of."""
    if isinstance(node, Source) and at is None:
        at = node.at
    if next(parts, None) is None or depth > _MAX_DEPTH:
        raise fault(
            at or 0,
            f"the formula is too large. With the derived channels that it uses, it may have "
            f"{MAX_FORMULA_PARTS:,} names, numbers and operations, and {_MAX_DEPTH} in a row",
        )
    if isinstance(node, Call):
        inner = [_expand(each, others, path, parts, depth + 1, at) for each in node.arguments]
        return Call(node.function, tuple(inner))
    if isinstance(node, OverTime):
        return replace(node, argument=_expand(node.argument, others, path, parts, depth + 1, at))
    if isinstance(node, Number) or node.is_sifted:
        return node
    assert at is not None
    if node.path:
        return replace(node, at=at)
    if node.name in path:
        circle = " -> ".join(map(quote, [*path[path.index(node.name) :], node.name]))
        raise fault(at, f"a derived channel cannot depend on itself: {circle}")
    if node.name not in others:
        return replace(node, at=at)
    if node.state is not None:
        raise fault(at, f"{quote(node.name)} is derived, and so has no text to compare")
    return _expand(others[node.name].node, others, (*path, node.name), parts, depth + 1, at)
