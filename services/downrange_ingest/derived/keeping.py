"""The commands that set, list and delete formulas, and what a rename does to them."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bson import ObjectId

from downrange.commands import derived as m
from downrange.mending_messages import DeleteSamples, OfVehicle, RenameChannel, Start
from downrange_formats.errors import FormatError, quote
from downrange_formats.times import format_time
from downrange_formats.units import units_from_name
from downrange_ingest.derived import rules
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.transactions import Transaction, VehicleTransactions
from downrange_runtime import tracing
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.derived.formulas import Formula, Formulas, expanded, visible
from downrange_telemetry.derived.reading import by_name, near
from downrange_telemetry.derived.syntax import with_renamed
from downrange_telemetry.neighbours import Lookup, Neighbours

_SAID = "units", "description", "set_by", "set_at"
_SHOWING = 64
"""So many of a channel's last samples are searched for a member that a new formula names."""


@dataclass(frozen=True)
class Keeper:
    formulary: Formulary
    transactions: VehicleTransactions
    clock_us: Callable[[], int]

    async def set(self, request: m.SetDerived) -> m.DerivedChannel:
        vehicle, database = request.vehicle, self.formulary.database
        # A transaction would make the vehicle, which a mistyped number must not.
        if not await database["vehicles"].find_one({"veh": vehicle, "deleted": {"$ne": True}}):
            cause = f"Vehicle {vehicle} has no data, so a formula has no channels to use."
            raise RefusedError(cause, code="not_found")
        formula, answer = await self.transactions.run(vehicle, partial(self._set, request))
        await (directory := Directory(database, vehicle)).load(formula.sources)
        answer.warnings = rules.warnings(formula, directory)
        end = formula.span(directory)[1]
        if not (answer.warnings or await near(database, vehicle, formula, Lookup("", end + 1))):
            answer.warnings = [f"It has no value at or shortly before {format_time(end)}."]
        query = {"veh": vehicle, "chn": {"$in": formula.sources}}
        for each in await database["schemas"].find(query).to_list(None):
            said = each.get("inferred", {}) | each.get("declared", {})
            answer.warnings += rules.state_warnings(formula, each["chn"], said.get("labels"))
        return answer

    async def _set(
        self, request: m.SetDerived, transaction: Transaction
    ) -> tuple[Formula, m.DerivedChannel]:
        vehicle, name, directory = request.vehicle, request.name, transaction.known.directory
        stored, defined = await self._read(vehicle, transaction.session)
        await directory.load()
        own = await asyncio.to_thread(rules.parsed, name, request.expression, defined, directory)
        formula = await asyncio.to_thread(rules.checked, own, defined, directory)
        if holders := {each for each, _ in own.members}:
            async with Neighbours.open(self.formulary.database, vehicle, holders) as store:
                last = [Lookup(each, directory[each].last + 1, _SHOWING) for each in holders]
                recent = by_name(await store.find(last))
            await asyncio.to_thread(rules.check_members, own, recent)
        before = stored.get(name) or {"units": units_from_name(name), "description": None}
        given = request.model_dump(include={"units", "description"}, exclude_none=True)
        key = {"veh": vehicle, "name": name}
        document = before | {field: text or None for field, text in given.items()} | key
        document |= {
            "expression": own.expression,
            "members": own.members,
            "set_at": self.clock_us(),
        }
        document["set_by"] = tracing.caller() or request.by or "unknown"
        await self.formulary.database["formulas"].replace_one(
            key, document, upsert=True, session=transaction.session
        )
        await transaction.restate(self.formulary.database, vehicle, formulas=ObjectId())
        return formula, _public(formula, document, [])

    async def delete(self, request: m.OfDerived) -> m.DerivedDeleted:
        vehicle, name, database = request.vehicle, request.name, self.formulary.database

        async def find(session: Session | None) -> dict[str, Document]:
            stored, defined = await self._read(vehicle, session)
            rules.check_not_in_settings(name, defined)
            if name not in stored:
                cause = f"Vehicle {vehicle} has no derived channel {quote(name)}"
                raise RefusedError(f"{cause}{suggest(name, stored)}.", code="not_found")
            await (directory := Directory(database, vehicle, session)).load([name])
            if not directory[name].has_data and (users := rules.users_of(name, defined)):
                cause = f"{quote(name)} is used by {', '.join(map(quote, users[:10]))}."
                raise RefusedError(f"{cause} Change or delete those first.", code="conflict")
            return stored

        async def remove(transaction: Transaction) -> m.DerivedDeleted:
            stored, key = await find(transaction.session), {"veh": vehicle, "name": name}
            await database["formulas"].delete_one(key, session=transaction.session)
            stamp = ObjectId() if len(stored) > 1 else None
            await transaction.restate(database, vehicle, formulas=stamp)
            return m.DerivedDeleted(name=name, expression=stored[name]["expression"])

        await find(None)
        return await self.transactions.run(vehicle, remove)

    async def list(self, request: OfVehicle) -> m.DerivedChannels:
        stored, defined = await self._read(request.vehicle, None)
        await (directory := Directory(self.formulary.database, request.vehicle)).load()
        return await asyncio.to_thread(_listed, stored, defined, directory)

    async def _read(
        self, vehicle: int, session: Session | None
    ) -> tuple[dict[str, Document], Formulas]:
        documents = await self.formulary.stored(vehicle, session)
        defined = await asyncio.to_thread(self.formulary.defined, vehicle, documents)
        return {each["name"]: each for each in documents}, defined


def _listed(
    stored: dict[str, Document], defined: Formulas, directory: Directory
) -> m.DerivedChannels:
    others, found = visible(defined, directory), []
    for name, formula in sorted(defined.items()):
        try:
            formula = expanded(formula, others)
            warnings = rules.warnings(formula, directory)
        except FormatError as error:
            warnings = [f"It has no samples, because {error.cause}."]
        if name not in others:
            warnings = ["A channel with samples of its own has this name, and hides it."]
        # The settings' may be meant for other vehicles.
        if name in stored or not formula.missing(directory):
            found.append(_public(formula, stored.get(name, {}), warnings))
    return m.DerivedChannels(derived=found)


def _public(formula: Formula, document: Document, warnings: list[str]) -> m.DerivedChannel:
    return m.DerivedChannel(
        name=formula.name,
        expression=formula.expression,
        sources=formula.sources,
        warnings=warnings,
        **{field: document.get(field) for field in _SAID},
    )


async def check_edit(database: Database, request: Start) -> None:
    """A derived channel has no samples to delete or to move, and none may take its name."""
    if isinstance(request, RenameChannel):
        names = [request.channel, request.to]
    else:
        names = list(request.channels) if isinstance(request, DeleteSamples) else []
    formulas = await Formulary(database).of(request.vehicle) if names else {}
    if derived := [name for name in names if name in formulas]:
        cause = f"{quote(derived[0])} is a derived channel. Use `derived set` or `derived delete`."
        raise RefusedError(cause, code="conflict")


async def follow_rename(changes: Changeset, name: str, to: str) -> None:
    """The formulas that use a channel go on using it under its new name."""
    if not changes.known.standing.formulas:
        return
    formulas = changes.database["formulas"]
    stored = await Formulary(changes.database).stored(changes.vehicle, changes.session)
    for each in stored:
        text = with_renamed(each["expression"], name, to, each["members"])
        if text != each["expression"]:
            members = [(to if base == name else base, path) for base, path in each["members"]]
            key = {"veh": changes.vehicle, "name": each["name"]}
            update = {"$set": {"expression": text, "members": members}}
            await formulas.update_one(key, update, session=changes.session)
    await changes.restate(formulas=ObjectId())
