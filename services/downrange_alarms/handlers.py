"""What people ask of the alarms service."""

from collections.abc import Callable
from dataclasses import dataclass

from downrange import alarm_messages as m
from downrange.commands import alarms as commands
from downrange_alarms.fleet import Fleet
from downrange_alarms.rules.alarm import Alarm
from downrange_alarms.rules.board import Board
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL, MAX_CHANNELS
from downrange_runtime import tracing
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.alarms.layout import as_alarm
from downrange_telemetry.channels import Directory
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.links import read_links
from downrange_telemetry.values import BOOL, NUMBERS

_MOST_NAMED = 10


def _who(claimed: str | None) -> str:
    return tracing.caller() or claimed or "unknown"


@dataclass(frozen=True)
class Handlers:
    fleet: Fleet
    samples: Database
    formulary: Formulary
    clock_us: Callable[[], int]

    async def catch_up(self, request: m.CatchUp) -> commands.CaughtUp:
        limit_s = commands.CATCH_UP.timeout_s - 1
        return {"checked": await self.fleet.catch_up(request.vehicles, limit_s)}

    async def set_limits(self, request: m.SetLimits) -> m.LimitsChanged:
        directory = Directory(self.samples, request.vehicle)
        await directory.load()
        for each in request.limits:
            kinds = directory[each.channel].kinds
            if each.ranges and kinds and not kinds & (NUMBERS | 1 << BOOL):
                raise RefusedError(
                    f"{quote(each.channel)} has had no numbers, so every value would violate a "
                    "range. Give its states levels instead.",
                    code="invalid",
                )
        signature = self._signature(request.by)
        stored = [
            each.model_dump(exclude={"channel"})
            # A state is the user's text, which may be no key in MongoDB.
            | {"kind": "channel", "name": each.channel, "states": [*each.states.items()]}
            | signature
            for each in request.limits
        ]
        await self._after_backlog(request.vehicle)
        book = await self._store(request.vehicle, stored)
        formulas = await self.formulary.of(request.vehicle)
        known = (directory.entries.keys() | formulas.keys()) - INTERNAL
        unknown = [each.channel for each in request.limits if each.channel not in known]
        warnings = [
            f"Vehicle {request.vehicle} has no channel {quote(name)} yet{suggest(name, known)}."
            for name in unknown[:_MOST_NAMED]
        ]
        warnings += [f"It lacks {more:,} more."] if (more := len(unknown) - _MOST_NAMED) > 0 else []
        idle = (
            e for e in request.limits if (e.persistence or e.recovery) and not book.get(e.channel)
        )
        warnings += [
            f"{quote(each.channel)} has no limits for a persistence to apply to." for each in idle
        ][:_MOST_NAMED]
        return {"warnings": warnings}

    async def clear_limits(self, request: m.ClearLimits) -> m.LimitsChanged:
        await self._after_backlog(request.vehicle)
        return await self._clear(request.vehicle, "channel", request.channel, request.by)

    async def set_link_limit(self, request: m.SetLinkLimit) -> m.LimitsChanged:
        said = {
            "kind": "link",
            "name": request.link,
            "level": request.level,
            "after": request.after,
        }
        await self._store(request.vehicle, [said | self._signature(request.by)])
        links = await read_links(self.samples, self.clock_us(), request.vehicle)
        if request.link in (known := [each.name for each in links]):
            return {"warnings": []}
        unknown = f"{quote(request.link)}{suggest(request.link, known)}"
        return {"warnings": [f"Vehicle {request.vehicle} has no link {unknown}, so it is down."]}

    async def clear_link_limit(self, request: m.ClearLinkLimit) -> m.LimitsChanged:
        return await self._clear(request.vehicle, "link", request.link, request.by)

    async def acknowledge(self, request: m.Acknowledge) -> m.Alarm:
        said = _who(request.by), request.comment, request.level
        return await self._on_alarm(request, lambda board, alarm: board.acknowledge(alarm, *said))

    async def shelve(self, request: m.Shelve) -> m.Alarm:
        said = request.duration, _who(request.by), request.comment
        return await self._on_alarm(request, lambda board, alarm: board.shelve(alarm, *said))

    async def unshelve(self, request: m.OnAlarm) -> m.Alarm:
        said = _who(request.by), request.comment
        return await self._on_alarm(request, lambda board, alarm: board.unshelve(alarm, *said))

    def _signature(self, claimed: str | None) -> Document:
        return {"set_by": _who(claimed), "set_at": self.clock_us(), "cleared": False}

    async def _after_backlog(self, vehicle: int) -> None:
        """What is stored already is judged by the limits that held when it came."""
        if not await self.fleet.catch_up([vehicle], commands.SET_LIMITS.timeout_s - 20):
            raise RefusedError(
                f"Vehicle {vehicle} still has data to be checked by the old limits. Try again.",
                code="busy",
            )

    async def _store(self, vehicle: int, limits: list[Document]) -> Book:
        watch = self.fleet.watch(vehicle)

        async def work() -> Book:
            if len({e["name"] for e in (*watch.book.stored, *limits)}) > MAX_CHANNELS:
                cause = f"A vehicle may have limits on {MAX_CHANNELS:,} channels at most."
                raise RefusedError(cause, code="too_large")
            await watch.set_limits(limits)
            return watch.book

        book = await watch.change(work)
        self.fleet.wake(vehicle)
        return book

    async def _clear(self, vehicle: int, kind: str, name: str, by: str | None) -> m.LimitsChanged:
        """Clearing twice is no error, because a request may be delivered twice."""
        watch = self.fleet.watch(vehicle)

        async def work() -> list[str]:
            known = watch.book.links if kind == "link" else watch.book.channels
            if name not in known:
                return [f"Nobody has set limits on {quote(name)}{suggest(name, known)}."]
            await watch.set_limits(
                [{"kind": kind, "name": name} | self._signature(by) | {"cleared": True}]
            )
            return []

        return {"warnings": await watch.change(work)}

    async def _on_alarm(self, request: m.OnAlarm, act: Callable[[Board, Alarm], None]) -> m.Alarm:
        watch = self.fleet.watch(request.vehicle)

        async def work() -> m.Alarm:
            if not (found := await watch.storage.find(watch.board, {"id": request.id})):
                cause = f"Vehicle {request.vehicle} has no alarm {request.id}."
                raise RefusedError(cause, code="not_found")
            act(watch.board, found[0])
            return as_alarm(vars(found[0]) | {"veh": request.vehicle}, watch.board.now_us)

        return await watch.change(work)
