"""The dictionary of a vehicle's products: that of its settings, or else the registered one."""

import asyncio
from typing import TYPE_CHECKING, NamedTuple

from downrange_formats.definitions import is_dictionary, plain
from downrange_formats.errors import FormatError
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.products import Header
from downrange_runtime.database import Database, Document

if TYPE_CHECKING:
    from downrange_formats.fprime.clock import Clock


class Registered(NamedTuple):
    dictionary: Dictionary
    clock: "Clock"
    takes_reception_time: bool

    def time_of(self, header: Header, stored_us: int) -> int:
        time = self.clock.read(header.time_base, header.seconds, header.useconds)
        if time is None and not self.takes_reception_time:
            raise FormatError(
                f"its time, of base {header.time_base}, is not Unix time: register the dictionary "
                "with --epoch or --reception-time, and then run `downrange product ingest`"
            )
        return stored_us if time is None else time


class Registrations:
    """Reads what `telemetry register` has left in ingest's database."""

    def __init__(self, samples: Database) -> None:
        self._definitions = samples["definitions"]
        self._known: dict[int, tuple[str, Registered | None]] = {}

    async def of(self, vehicle: int) -> Registered | None:
        digest, registered = self._known.get(vehicle, ("", None))
        if found := await self._definitions.find_one({"veh": vehicle, "digest": {"$ne": digest}}):
            registered = await asyncio.to_thread(_load, found)
            self._known[vehicle] = found["digest"], registered
        return registered


def _load(definition: Document) -> Registered | None:
    if not is_dictionary(content := plain(definition["xtce"])):
        return None
    # A catalog without dictionaries never needs the XTCE reader that this brings along.
    from downrange_formats.fprime.clock import Clock

    options = definition["options"]
    clock = Clock(options.get("epoch"), options.get("time_scale"))
    return Registered(Dictionary.parse(content), clock, bool(options.get("reception_time")))
