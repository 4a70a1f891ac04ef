"""All limits of a vehicle: its definition's, and over them those that users have set."""

import asyncio
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from downrange_formats.definitions import is_dictionary, load_decoder, plain
from downrange_formats.errors import FormatError
from downrange_formats.monitoring import LEVELS, Declared, Limits, Range, Rule
from downrange_runtime.database import Database, Document, Session
from downrange_telemetry.recent import Recent

_INDEX = re.compile(r"\[\d+\]")
_BYTES_PER_CHANNEL = 500
# With a zero byte it is in UTF-16 or UTF-32, and may hold anything.
_SIGNS_OF_LIMITS = b"Alarm", b"ValidRange", b"\0"


@dataclass(frozen=True)
class Book:
    declared: Declared
    channels: Mapping[str, Document]
    """What users have set, as it is stored."""
    links: Mapping[str, Document]

    @classmethod
    def of(cls, declared: Declared | None = None, stored: Iterable[Document] = ()) -> Self:
        kinds: dict[str, dict[str, Document]] = {"channel": {}, "link": {}}
        for each in stored:
            kinds[each["kind"]][each["name"]] = each
        return cls(declared or Declared(), kinds["channel"], kinds["link"])

    @property
    def stored(self) -> list[Document]:
        return [*self.channels.values(), *self.links.values()]

    def get(self, name: str) -> Limits | None:
        return self.named.get(name) or (self._by_pattern(name) if self._patterns else None)

    @cached_property
    def named(self) -> dict[str, Limits]:
        found = dict(self.declared.channels)
        for name, said in self.channels.items():
            if limits := _overridden(found.get(name) or self._by_pattern(name), said):
                found[name] = limits
        return found

    @cached_property
    def stale(self) -> dict[str, Document]:
        """The channels whose staleness raises an alarm."""
        return {name: said for name, said in self.channels.items() if said["stale"]}

    @cached_property
    def _patterns(self) -> dict[str, Limits]:
        declared = self.declared.channels.items()
        return {_INDEX.sub("[]", name): limits for name, limits in declared if "[]" in name}

    def _by_pattern(self, name: str) -> Limits | None:
        return self._patterns.get(_INDEX.sub("[]", name))


def _overridden(declared: Limits | None, said: Document) -> Limits | None:
    counts = {key: said[key] for key in ("persistence", "recovery") if said[key]}
    if said["ranges"] or said["states"]:
        ranges = sorted(_range(*pair) for pair in said["ranges"].items())
        states = tuple((state, LEVELS.index(level)) for state, level in said["states"])
        rule = Rule(tuple(ranges), states, 0 if states else None, **counts)
        return Limits(rule, valid=declared.valid if declared else ())
    if not declared:
        return None
    contexts = tuple((when, replace(rule, **counts)) for when, rule in declared.contexts)
    return Limits(
        declared.default and replace(declared.default, **counts), contexts, declared.valid
    )


def _range(level: str, bounds: Document) -> Range:
    low = -math.inf if bounds["low"] is None else bounds["low"]
    return Range(LEVELS.index(level), low, math.inf if bounds["high"] is None else bounds["high"])


async def read_limits(database: Database, vehicle: int) -> list[Document]:
    """Those that users have set, from the alarms' database."""
    found = database["limits"].find({"veh": vehicle, "cleared": False}, {"_id": 0})
    return list(await found.to_list(None))


class Definitions:
    """The limits of the definitions that ingest keeps, each parsed once."""

    def __init__(self, samples: Database) -> None:
        self._current, self._versions = samples["definitions"], samples["definition_versions"]
        self._parsed: Recent[Declared] = Recent(64 * 2**20)
        self._parsing = asyncio.Lock()

    async def current(self, vehicle: int, session: Session | None = None) -> str | None:
        """One that release 0.2.0 registered has a digest, and no version."""
        fields = {"version": 1, "digest": 1}
        found = await self._current.find_one({"veh": vehicle}, fields, session=session)
        return (found.get("version") or found["digest"]) if found else None

    async def declared(self, vehicle: int, version: str | None) -> Declared:
        if version is None:
            return Declared()
        if (known := self._parsed.get(version)) is not None:
            return known
        async with self._parsing:
            if (known := self._parsed.get(version)) is not None:
                return known
            found = await self._versions.find_one({"veh": vehicle, "version": version})
            if not (found := found or await self._current.find_one({"veh": vehicle})):
                return Declared()
            declared = await asyncio.to_thread(_parse, found["xtce"], found["options"])
            if version in (found.get("version"), found.get("digest")):
                self._parsed.put(version, declared, _BYTES_PER_CHANNEL * len(declared.channels))
            return declared


def _parse(packed: bytes, options: Document) -> Declared:
    content = plain(packed)
    # Parsing takes seconds and brings Arrow, which the alarms service needs for nothing else.
    if not is_dictionary(content) and not any(each in content for each in _SIGNS_OF_LIMITS):
        return Declared()
    from downrange_formats.xtce import DecodeOptions

    try:
        return load_decoder(content, DecodeOptions(**options)).limits
    except FormatError as error:
        return Declared(warnings=[f"No limits of the definition are checked: {error}"])
