"""Ingest's keeper of formulas, on a store of the tests."""

import math

from downrange.commands.derived import OfDerived, SetDerived
from downrange.mending_messages import OfVehicle
from downrange_ingest.derived.keeping import Keeper
from downrange_telemetry.derived.fetching import fetch_derived
from downrange_telemetry.derived.formulary import Formulary


class Formulas:
    def __init__(self, store, settings=None):
        self.vehicle, transactions = store.vehicle, store.writer.workshop.transactions
        self.keeper = Keeper(Formulary(store.database, settings), transactions, lambda: store.now)

    async def set(self, name, expression, **said):
        request = SetDerived(vehicle=self.vehicle, name=name, expression=expression, **said)
        return await self.keeper.set(request)

    async def delete(self, name):
        return await self.keeper.delete(OfDerived(vehicle=self.vehicle, name=name))

    async def list(self):
        listed = await self.keeper.list(OfVehicle(vehicle=self.vehicle))
        return {each.name: each for each in listed.derived}


async def fetched(reader, vehicle, name, begin=None, end=None, min_duration=0):
    """As `Store.fetch`."""
    [choice], found = await reader.choose(vehicle, [name]), []
    async for part in fetch_derived(reader, vehicle, choice, begin, end, min_duration):
        times = part.samples.beg.tolist(), part.samples.end.tolist()
        for row in zip(*times, part.samples.values(), part.min, part.max, strict=True):
            found.append(row[:3] if math.isnan(row[3]) else row)
    return found
