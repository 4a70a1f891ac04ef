"""Decides what one vehicle sends next: its oldest open pass, unless a quota has it paused."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

from downrange.catalog_messages import Progress, Start
from downrange.pass_messages import Backlog, ListPasses, PassReport, Paused, bin_of
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.passes.book import Pass, PassBook, is_of_play
from downrange_catalog.passes.ledger import Ledger
from downrange_catalog.receiver.storing import QUOTA_EXCEEDED, store_path
from downrange_catalog.sender.state import DeposedError, Journal
from downrange_runtime.errors import RefusedError
from downrange_runtime.tasks import repeat

if TYPE_CHECKING:
    from downrange_catalog.sender.vehicle import Vehicle

CheckRoom = Callable[[str, int], Awaitable[None]]

HOLD_S = 20
# `quota.cleared` wakes it at once. This is for room that comes about in some other way.
LOOK_AGAIN_S = 30
_ENDED_EARLY = {"stopped": "The downlink was stopped.", "cleared": "The catalog was cleared."}


class Conductor:
    def __init__(self, vehicle: "Vehicle", book: PassBook, check_room: CheckRoom | None) -> None:
        """Without `check_room`, a pause lasts until it is stopped."""
        self._vehicle, self._book, self._check_room = vehicle, book, check_room
        self._due = asyncio.Event()
        self._task: asyncio.Task[NoReturn] | None = None
        self._stopped = ""
        self._held: tuple[str, float] = "", 0
        self._announced: Paused | None = None

    def nudge(self) -> None:
        self._due.set()
        if not self._task:
            self._task = asyncio.create_task(repeat(self._step, LOOK_AGAIN_S, self._due))

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def cancel(self, ending: str) -> None:
        """No pass that has opened sends any more, and what is being sent does not pause."""
        if sending := self._vehicle.sending():
            self._stopped = sending.progress.transmission
        if await self._book.cancel(self._vehicle.number, _ENDED_EARLY[ending]):
            self.nudge()

    def hold(self, play: str) -> None:
        self._held = play, time.time()
        sending = self._vehicle.sending()
        if sending and sending.allowance and is_of_play(sending.progress.transmission, play):
            sending.allow(self._with_hold(sending.allowance, play))

    def backlog(self) -> Backlog:
        vehicle = self._vehicle
        if not vehicle.built:
            return Backlog()
        settings, catalog = vehicle.places.settings(vehicle.number), vehicle.catalog
        pending = [0] * (max(settings.bins.values(), default=0) + 1)
        # Copies of a product go down once.
        for each in {each.key: each for each in reversed(catalog.order)}.values():
            pending[bin_of(each.priority, settings.bins)] += 8 * catalog.remaining(each)
        sending = vehicle.sending()
        return Backlog(
            built=True,
            sending=sending.progress if sending else None,
            follows_plans=settings.follow_plans,
            bins=settings.bins,
            pending=pending if any(pending) and settings.follow_plans else [],
        )

    async def reports(self, request: ListPasses) -> list[PassReport]:
        found = await self._book.newest(request)
        return [await self._open_report(p) if isinstance(p, Pass) else p for p in found]

    async def _open_report(self, each: Pass) -> PassReport:
        sending, paused = self._vehicle.sending(), self._vehicle.paused
        if sending and sending.progress.transmission == each.transmission:
            return each.report(sending.journal(), "sending", None)
        if paused and paused.progress.transmission == each.transmission:
            return each.report(paused, "paused", paused.progress.reason)
        reason = None
        if paused or (sending and not sending.allowance):
            ahead = "paused" if paused else "busy with a `catalog start`"
            reason = f"The downlink is {ahead}."
        return each.report(await self._vehicle.state.journal(each.transmission), "waiting", reason)

    async def _step(self) -> None:
        vehicle = self._vehicle
        async with vehicle.lock:
            # A state that cannot be read is reported to whoever gives the next command.
            with suppress(DeposedError, RefusedError):
                if await vehicle.state.is_mine():
                    if not vehicle.loaded:
                        await vehicle.load()
                    await self._advance()

    async def _advance(self) -> None:
        vehicle = self._vehicle
        if vehicle.paused and not await self._unpause(vehicle.paused):
            return
        while head := await self._book.next(vehicle.number):
            sending = vehicle.sending()
            if sending and sending.progress.transmission == head.transmission:
                if head.last.reason:
                    # What was written during the pass must not miss it.
                    await vehicle.look()
                if head.cancelled:
                    sending.halt("stopped", now=False)
                sending.allow(self._allowance(head))
                return
            if vehicle.paused or (sending and not head.cancelled):
                return
            journal = await vehicle.state.journal(head.transmission)
            if head.cancelled or not vehicle.built or (journal and journal.progress.ending):
                await self._close(head, journal)
            else:
                await vehicle.look()
                going, allowance = journal or self._journal(head), self._allowance(head)
                await vehicle.transmit(going, allowance, resumed=journal is not None)
                return

    def _allowance(self, head: Pass) -> Allowance:
        return self._with_hold(head.allowance(), head.first.play)

    def _with_hold(self, allowance: Allowance, play: str) -> Allowance:
        held, since_s = self._held
        return replace(allowance, hold=(since_s, since_s + HOLD_S)) if held == play else allowance

    def _journal(self, head: Pass) -> Journal:
        vehicle = self._vehicle
        named: dict[str, Any] = {"vehicle": vehicle.number, "transmission": head.transmission}
        bins, last = vehicle.places.last_good(vehicle.number).bins, head.first.bin_count
        if last is not None:
            bins = {priority: min(each, last - 1) for priority, each in bins.items()}
        options, ledger = Start(**named, resume=True), Ledger(bin_from=bins)
        return Journal(options=options, progress=Progress(**named), ledger=ledger)

    async def _close(self, head: Pass, journal: Journal | None) -> None:
        progress = journal.progress if journal else None
        reason = _ENDED_EARLY.get(progress.ending or "", progress.reason) if progress else None
        report = head.report(journal, "closed", head.cancelled or reason)
        await self._vehicle.reporter.tell("pass_closed", report, head.transmission)
        await self._book.close(head, report)

    async def _unpause(self, journal: Journal) -> bool:
        """Whether it goes on."""
        vehicle, name = self._vehicle, journal.progress.transmission
        paused_at = journal.paused_at or 0
        head = await self._book.next(vehicle.number) if journal.ledger else None
        if name == self._stopped or (journal.ledger and (not head or head.cancelled)):
            await vehicle.end_pause()
            return True
        if not self._announced or self._announced.transmission != name:
            self._announced = Paused(
                vehicle=vehicle.number,
                transmission=name,
                time=head.plan_time(paused_at / 1e6) if head else paused_at,
                reason=journal.progress.reason or "",
            )
            await vehicle.reporter.tell("paused", self._announced, f"{name}.{paused_at}")
        if not await self._has_room(journal):
            return False
        progress = journal.progress.model_copy(update=dict.fromkeys(("ending", "reason", "code")))
        going = journal.model_copy(update={"progress": progress, "paused_at": None})
        await vehicle.transmit(going, self._allowance(head) if head else None, resumed=True)
        announced, self._announced = self._announced, None
        await vehicle.reporter.tell("unpaused", announced)
        return True

    async def _has_room(self, journal: Journal) -> bool:
        if not self._check_room:
            return False
        catalog = self._vehicle.catalog
        unsent = (p for p in catalog.select(journal.options) if catalog.state(p) != "sent")
        if product := next(unsent, None):
            try:
                # A name that is free: one that is taken would be charged the difference only.
                await self._check_room(
                    store_path(self._vehicle.number, uuid.uuid4().hex), product.size
                )
            except RefusedError as error:
                return error.code != QUOTA_EXCEEDED
        return True
