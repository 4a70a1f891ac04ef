"""Following a delete, a rename or a reprocess: alarms that the data no longer bears out go."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from bson import ObjectId

from downrange.mending_messages import AmendAlarms, OfVehicle
from downrange_alarms.checking import Checker
from downrange_alarms.fleet import Fleet
from downrange_alarms.history import History
from downrange_alarms.rules.alarm import Alarm, shown
from downrange_alarms.storage import OutdatedError, packed_streaks
from downrange_alarms.watch import Watch
from downrange_formats.limits import INTERNAL, NOTIFICATION
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import UnavailableError
from downrange_telemetry.alarms.judging import Judge
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.derived.formulas import sources_of, using
from downrange_telemetry.journal import Extents
from downrange_telemetry.neighbours import Lookup

_CATCH_UP_S = 20
_OF_CHANNELS = {"kind": {"$in": ["limit", "stale"]}}


@dataclass(frozen=True, slots=True)
class Amender:
    fleet: Fleet
    database: Database
    samples: Database
    formulary: Formulary

    async def forget(self, request: OfVehicle) -> None:
        watch = await self._caught_up(request.vehicle)

        async def remove(session: Session) -> None:
            for name in "alarms", "limits":
                await self.database[name].delete_many({"veh": watch.vehicle}, session=session)

        async def work() -> None:
            watch.board.streaks.clear()
            await self._rewrite(watch, remove, {"definition": None, "derived": []})

        await watch.change(work)

    async def amend(self, request: AmendAlarms) -> None:
        watch = await self._caught_up(request.vehicle)
        if to := request.to:
            await watch.change(lambda: self._rename(watch, request.channels[0], to))
        else:
            withdrawn = await watch.change(lambda: self._withdraw(watch, request))
            await watch.change(lambda: self._check_again(watch, request, withdrawn))

    async def _caught_up(self, vehicle: int) -> Watch:
        """What was stored before the change must not raise its alarms after it."""
        if not await self.fleet.catch_up([vehicle], _CATCH_UP_S):
            raise UnavailableError(f"The alarms of vehicle {vehicle} are behind its data.")
        return self.fleet.watch(vehicle)

    async def _rename(self, watch: Watch, name: str, to: str) -> None:
        key, limits = {"veh": watch.vehicle}, self.database["limits"]
        old, new = (key | {"kind": "channel", "name": each} for each in (name, to))
        watch.board.streaks.pop(name, None)

        async def rename(session: Session) -> None:
            # Its samples have ended, and the other name may have a live alarm of its own.
            change = {"$set": {"channel": to, "active": False, "recorded": True}}
            ours = key | _OF_CHANNELS | {"channel": name}
            await self.database["alarms"].update_many(
                ours | {"kind": "limit"}, change, session=session
            )
            await self.database["alarms"].delete_many(ours, session=session)
            if await limits.find_one(new | {"cleared": False}, session=session):
                await limits.delete_one(old, session=session)
            elif await limits.find_one(old, session=session):
                await limits.delete_one(new, session=session)
                await limits.update_one(old, {"$set": {"name": to}}, session=session)

        await self._rewrite(watch, rename)

    async def _withdraw(self, watch: Watch, request: AmendAlarms) -> list[Alarm]:
        """Those whose worst sample is no longer stored."""
        history, withdrawn = await self._history(watch), []
        derived = using(history.formulas, request.channels or sources_of(history.formulas.values()))
        end = request.end + max((each.reach_us for each in derived), default=0)
        near: Document = {"beg": {"$lt": end}, "last": {"$gte": request.begin}}
        near |= {} if request.is_deleted else {"recorded": True}
        names = [*request.channels, *(each.name for each in derived)]
        named = {"channel": {"$in": names}} if request.channels else {}
        for alarm in await watch.storage.find(watch.board, near | named | {"kind": "limit"}):
            found = await history.look_up([Lookup(alarm.channel, alarm.worst_at + 1)])
            if (found.beg.tolist(), list(map(shown, found.values()))) != (
                [alarm.worst_at],
                [alarm.worst],
            ):
                withdrawn.append(alarm)
        if not request.channels or NOTIFICATION in request.channels:
            for alarm in await watch.storage.find(watch.board, near | {"kind": "event"}):
                found = await history.look_up([Lookup(NOTIFICATION, alarm.worst_at + 1)])
                withdrawn += [alarm] * (found.beg.tolist() != [alarm.worst_at])
        for name in *request.gone, *(each.channel for each in withdrawn if not each.recorded):
            watch.board.streaks.pop(name, None)

        async def remove(session: Session) -> None:
            key, gone = {"veh": watch.vehicle}, {"$in": request.gone}
            which = [{"id": {"$in": [e.id for e in withdrawn]}}, _OF_CHANNELS | {"channel": gone}]
            await self.database["alarms"].delete_many(key | {"$or": which}, session=session)
            limits = key | {"kind": "channel", "name": gone}
            await self.database["limits"].delete_many(limits, session=session)

        # What was judged last of a derived channel may be gone, and must not make all else late.
        if withdrawn or request.gone or (derived and request.is_deleted):
            await self._rewrite(watch, remove, {"derived": []} if request.is_deleted else None)
        return [each for each in withdrawn if each.kind == "limit"]

    async def _check_again(
        self, watch: Watch, request: AmendAlarms, withdrawn: list[Alarm]
    ) -> None:
        """What is left of a withdrawn alarm's excursion may deserve another."""
        spans = [(each.channel, (each.beg, each.last)) for each in withdrawn]
        found = [Extents({name: span}, [span]) for name, span in spans]
        if not request.is_deleted:
            await (directory := Directory(self.samples, watch.vehicle)).load()
            names, span = (
                request.channels or directory.entries.keys() - INTERNAL,
                (request.begin, request.end - 1),
            )
            found.append(Extents(dict.fromkeys(names, span), [span]))
        checker = Checker(watch.storage, await self._history(watch), watch.board)
        await checker.recorded(Extents.join(found))

    async def _history(self, watch: Watch) -> History:
        formulas = await self.formulary.of(watch.vehicle)
        return History(self.samples, watch.vehicle, Judge(watch.book), formulas)

    async def _rewrite(
        self,
        watch: Watch,
        work: Callable[[Session], Awaitable[None]],
        state: Document | None = None,
    ) -> None:
        """Change the database behind the watch. New stamps make every replica load it again."""
        unchanged, stamp = {"veh": watch.vehicle, "stamp": watch.position.stamp}, ObjectId()
        state = (state or {}) | {
            "stamp": stamp,
            "limits": stamp,
            "streaks": packed_streaks(watch.board),
        }

        async def attempt(session: Session) -> None:
            found = await self.database["watches"].update_one(
                unchanged, {"$set": state}, session=session
            )
            if watch.position.stamp and not found.matched_count:
                raise OutdatedError
            await work(session)

        await self.database.transaction(attempt)
        watch.is_loaded = False
