"""What the names in a request mean: channels, derived channels, members, or whole aggregates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bson import ObjectId

from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL
from downrange_runtime.errors import RefusedError
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.archive.settings import Derived
from downrange_telemetry.channels import NEGATIVE, WIDE, Channel, Directory
from downrange_telemetry.derived.formulas import Formula, Formulas, stored_for
from downrange_telemetry.derived.reading import by_name
from downrange_telemetry.members import STEP, holder, taken
from downrange_telemetry.samples import Samples, ranks, run_heads
from downrange_telemetry.values import FLOAT, NUMBERS, OBJECT

Stamps = frozenset[ObjectId | None]


@dataclass(frozen=True, slots=True)
class Choice:
    """One name. Its samples are those of `columns`, taken apart or put together as it says."""

    name: str
    sources: Sequence[Channel]
    derived: Derived | None = None
    """For a derived channel that has a column of its own."""
    formula: Formula | None = None
    """For one that is worked out from its sources' columns."""
    path: str = ""
    """Within the objects of its one source."""
    is_whole: bool = False
    stamps: Stamps = frozenset([None])
    """Equal stamps, none of them None, stand for equal samples of its sources."""

    @property
    def columns(self) -> list[str]:
        return [self.derived.column] if self.derived else [each.name for each in self.sources]

    @property
    def is_plain(self) -> bool:
        return not (self.path or self.is_whole or self.formula)

    @property
    def is_derived(self) -> bool:
        return bool(self.derived or self.formula)

    @property
    def kinds(self) -> int:
        """As `Channel.kinds`. What a member holds is not known until it is read."""
        if self.formula:
            return 1 << self.formula.kind
        if not self.is_plain:
            return 1 << OBJECT
        return self.sources[0].kinds if self.sources and not self.derived else 1 << FLOAT

    @property
    def is_numeric(self) -> bool:
        return not self.kinds & ~(NUMBERS | WIDE | NEGATIVE)

    def make(self, own: Samples) -> Samples:
        if self.path:
            own, has_it = taken(own, self.path)
            own = own[has_it]
        elif self.is_whole:
            return self._assemble(own)
        return own.only(self.name)

    def _assemble(self, members: Samples) -> Samples:
        """Members that begin together are one value, which lasts until the first of them ends."""
        paths = [list(STEP.findall(name[len(self.name) :])) for name in members.names]
        keys = zip(members.beg.tolist(), ranks(run_heads(members.chn, members.beg)), strict=True)
        trees: dict[tuple[int, int], dict[Any, Any]] = {}
        ends: dict[tuple[int, int], int] = {}
        for key, chn, end, value in zip(
            keys, members.chn.tolist(), members.end.tolist(), members.values(), strict=True
        ):
            ends[key], tree = min(end, ends.get(key, end)), trees.setdefault(key, _Branch())
            *inner, leaf = [int(index) if index else name for name, index in paths[chn]]
            for step in inner:
                if not isinstance(tree.get(step), _Branch):
                    tree[step] = _Branch()
                tree = tree[step]
            tree[leaf] = value
        order = sorted(trees)
        beg, end = [key[0] for key in order], [ends[key] for key in order]
        return Samples.of([self.name], [len(order)], beg, end, [_plain(trees[k]) for k in order])


class _Branch(dict[Any, Any]):
    """An object or a list that is being put together, unlike one that is a member's value."""


def _plain(tree: Any) -> Any:
    if not isinstance(tree, _Branch):
        return tree
    if all(isinstance(step, int) for step in tree):
        return [_plain(tree.get(index)) for index in range(max(tree) + 1)]
    return {str(step): _plain(tree[step]) for step in sorted(tree, key=str)}


async def choose(archive: Archive, vehicle: int, names: Sequence[str]) -> list[Choice]:
    """No names is every channel. A name that means nothing is a channel with no samples."""
    for name in names:
        if name.startswith("_"):
            raise RefusedError(f"{quote(name)} is not in the archive; fetch it as samples.")
    await (directory := Directory(archive.store, vehicle)).load(names or None)
    formulas: Formulas = {}
    if not (names and all(directory[name].has_data for name in names)):
        formulas = await archive.formulary.of(vehicle)
        is_known = all(name in formulas or directory[name].has_data for name in names)
        await directory.load(stored_for(formulas, names) if is_known else None)
    held = {n: e for n, e in directory.entries.items() if e.has_data and n not in INTERNAL}
    kept = {each.name: each for each in archive.settings.derived_for(vehicle)}

    def mean(name: str) -> Choice:
        if name in held:
            return Choice(name, [held[name]])
        if formula := formulas.get(name):
            sources = [directory[each] for each in formula.sources]
            if formula.is_from_settings:
                return Choice(name, sources, kept[name])
            return Choice(name, sources, formula=formula)
        if base := holder(name, held):
            return Choice(name, [held[base]], path=name[len(base) :])
        members = [
            each
            for each in held.values()
            if each.name.startswith(name) and not STEP.sub("", each.name[len(name) :])
        ]
        return Choice(name, members, is_whole=bool(members))

    everything = sorted({*held, *(n for n, e in formulas.items() if not e.missing(directory))})
    stamps = frozenset(directory.stamps)
    return [replace(mean(name), stamps=stamps) for name in dict.fromkeys(names or everything)]


def compose(choices: Sequence[Choice], stored: Samples, made: Samples) -> Samples:
    """The chosen names' samples, numbered in the order of the choices. `made` are the formulas'."""
    plain = [each.columns if each.is_plain else None for each in choices]
    if plain == [[name] for name in stored.names]:
        return replace(stored, names=[each.name for each in choices])
    found, parts = by_name(stored) | by_name(made), []
    for choice in choices:
        columns = [choice.name] if choice.formula else choice.columns
        own = [found[column] for column in columns if column in found]
        parts.append(choice.make(Samples.join(own)))
    return Samples.join(parts)
