"""Where derived channels are defined: in the collection `formulas`, and in the settings."""

from collections.abc import Iterable
from contextlib import suppress

from downrange_formats.errors import FormatError
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.tasks import compute
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived.formulas import Formula, Formulas, expanded, visible
from downrange_telemetry.derived.syntax import parse
from downrange_telemetry.recent import Recent
from downrange_telemetry.standing import Standing

_BYTES_PER_CHARACTER = 200
_FEW = 20


class Formulary:
    def __init__(self, database: Database, settings: ArchiveSettings | None = None) -> None:
        self.database, self._settings = database, settings or ArchiveSettings()
        self._known: Recent[Formulas] = Recent(32 * 2**20)

    def may_have(self, vehicle: int, standing: Standing) -> bool:
        return bool(standing.formulas or self._settings.derived_for(vehicle))

    async def of(self, vehicle: int) -> Formulas:
        """Those that can be read, in terms of stored channels."""
        standing = await Standing.read(self.database, vehicle)
        if not self.may_have(vehicle, standing):
            return {}
        key = vehicle, standing.formulas, standing.channels, standing.edit
        if (known := self._known.get(key)) is not None:
            return known
        documents = await self.stored(vehicle)
        defined = await compute(len(documents) < _FEW, self.defined, vehicle, documents)
        await (directory := Directory(self.database, vehicle)).load(defined)
        shown = visible(defined, directory)
        found = await compute(len(shown) < _FEW, _expand_all, shown)
        # A channel that is only described can get samples without a change to the key.
        if not shown.keys() & directory.entries.keys():
            size = sum(len(each.expression) for each in found.values())
            self._known.put(key, found, _BYTES_PER_CHARACTER * size)
        return found

    async def stored(self, vehicle: int, session: Session | None = None) -> list[Document]:
        found = self.database["formulas"].find({"veh": vehicle}, {"_id": 0}, session=session)
        return list(await found.sort("name").to_list(None))

    def defined(self, vehicle: int, documents: Iterable[Document]) -> dict[str, Formula]:
        """As they were written, so that they may name each other."""
        found = {e.name: Formula.of_settings(e) for e in self._settings.derived_for(vehicle)}
        for each in documents:
            name, text = each["name"], each["expression"]
            node = parse(text, each["members"])
            found[name] = Formula(name, text, node, each["units"], each["description"])
        return found


def _expand_all(formulas: Formulas) -> Formulas:
    found = {}
    for name, each in sorted(formulas.items()):
        # Deleting a channel that hid a formula can close a circle. `derived list` tells of it.
        with suppress(FormatError):
            found[name] = expanded(each, formulas)
    return found
