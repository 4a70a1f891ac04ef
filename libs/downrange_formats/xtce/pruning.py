"""Takes out of the model what cannot be decoded, so that it costs only what depends on it."""

from dataclasses import replace

from downrange_formats.errors import FormatError, quote
from downrange_formats.xtce.model import (
    MAY_BE_MISSING,
    Aggregate,
    Array,
    Container,
    Entry,
    Opaque,
    Parameter,
    ParameterType,
    Scalar,
)
from downrange_formats.xtce.survey import Survey

_MOST_ROUNDS = 16


def usable_part(roots: tuple[Container, ...]) -> tuple[tuple[Container, ...], Survey]:
    """Taking one thing out can leave another without what it refers to, so this goes in rounds."""
    for _ in range(_MOST_ROUNDS):
        survey = Survey(roots)
        if survey.faults:
            roots = tuple(map(_Pruner(survey).container, roots))
        elif any(each.is_resolved for each in survey.packets.values()):
            return roots, survey
        elif survey.left_out:
            why = min(survey.left_out, key=lambda cause: MAY_BE_MISSING not in cause)
            raise FormatError(f"no packet can be decoded: {why}")
        else:
            raise roots[0].place.fault(
                f"the root container {quote(roots[0].name)} and all that inherit from it are "
                "abstract"
            )
    raise FormatError(f"too much depends on this: {next(iter(survey.faults.values()))}")


class _Pruner:
    def __init__(self, survey: Survey) -> None:
        self._faults = survey.faults
        self._done: dict[Container, Container] = {}

    def container(self, old: Container) -> Container:
        if old not in self._done:
            self._done[old] = replace(
                old,
                entries=tuple(map(self._entry, old.entries)),
                inheritors=tuple(map(self.container, old.inheritors)),
                unsupported=self._faults.get(old, old.unsupported),
            )
        return self._done[old]

    def _entry(self, old: Entry) -> Entry:
        content = old.content
        if why := self._faults.get(old):
            return Entry(Parameter(content.name, Opaque(None, why), ""), old.place)
        if isinstance(content, Container):
            return replace(old, content=self.container(content))
        return replace(old, content=replace(content, type=self._type(old, content.type)))

    def _type(self, entry: Entry, old: ParameterType) -> ParameterType:
        if isinstance(old, Aggregate):
            return Aggregate(tuple(m._replace(type=self._type(entry, m.type)) for m in old.members))
        if isinstance(old, Array):
            return replace(old, element=self._type(entry, old.element))
        if isinstance(old, Scalar) and (why := self._faults.get((entry, old))):
            return Opaque(old.encoding.bits, why)
        return old
