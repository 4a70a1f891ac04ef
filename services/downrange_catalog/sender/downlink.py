"""The driver of one vehicle's downlink: it feeds events to `machine.py`, and does the I/O."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn

from downrange.catalog_messages import Ending
from downrange_catalog.passes.storage import ENDED_EARLY, Pass, PassStore, pause_notice
from downrange_catalog.receiver.storing import QUOTA_EXCEEDED, store_path
from downrange_catalog.sender.directories import Findings
from downrange_catalog.sender.inventory import Inventory
from downrange_catalog.sender.machine import Action, Event, Machine
from downrange_catalog.sender.state import DeposedError, Journal, VehicleState
from downrange_catalog.sender.transmission import Transmission, with_ending
from downrange_catalog.sender.transmitter import Transmitter
from downrange_runtime.bus import Bus
from downrange_runtime.errors import RefusedError
from downrange_runtime.tasks import repeat

CheckRoom = Callable[[str, int], Awaitable[None]]

# `quota.cleared` wakes the scheduler at once. This catches room that appears without that event.
SCHEDULE_EVERY_S = 30


class Downlink:
    """Hold `lock` to change it, except to stop it or to report the end of a transmission."""

    def __init__(
        self,
        inventory: Inventory,
        state: VehicleState,
        passes: PassStore,
        bus: Bus,
        check_room: CheckRoom | None,
    ) -> None:
        """Without `check_room`, a pause lasts until it is stopped."""
        self.inventory, self.state, self.passes = inventory, state, passes
        self.machine, self.lock, self.loaded = Machine(), asyncio.Lock(), False
        self._bus, self._check_room = bus, check_room
        self._generation, self._in_doubt = "", False
        self._due, self.changed = asyncio.Event(), asyncio.Event()
        self._scheduler: asyncio.Task[NoReturn] | None = None
        self._transmitter: asyncio.Task[None] | None = None

    async def handle(
        self, event: Event, journal: Journal | None = None, oldest: Pass | None = None
    ) -> tuple[Action, ...]:
        """`journal` and `oldest` are the transmission and the pass that the event is about."""
        for action in (actions := self.machine.step(event, journal)):
            await self._perform(action, event, journal, oldest)
        self.changed.set()
        return actions

    async def _perform(
        self, action: Action, event: Event, journal: Journal | None, oldest: Pass | None
    ) -> None:
        machine, inventory, reporter = self.machine, self.inventory, self.inventory.reporter
        ending: Ending = "cleared" if event is Event.CLEAR else "stopped"
        # A transmission can end during any await, so an action may find nothing left to act on.
        match action:
            case Action.REFUSE_BUSY:
                raise RefusedError(
                    f"Vehicle {inventory.vehicle} is sending, so its catalog cannot "
                    f"{'be built' if event is Event.BUILD else 'start again'}. "
                    "Wait for the end, or use `catalog stop`.",
                    code="busy",
                )
            case Action.REFUSE_UNBUILT:
                inventory.require_built()
            case Action.BUILD:
                await self._build()
            case Action.RESET:
                await self.unload()
                await self._reset()
            case Action.POLL:
                await self.poll()
            case Action.START if journal:
                await self.state.forget(journal.progress.transmission)
                await self._transmit(journal, None, resumed=False)
            case Action.RESUME if journal:
                await self._transmit(journal, None, resumed=True)
            case Action.START_PASS if oldest:
                bins = inventory.config.last_good(inventory.vehicle).bins
                await self._transmit(journal or oldest.journal(bins), oldest, resumed=bool(journal))
            case Action.HALT | Action.ABORT if machine.sending:
                machine.sending.halt(ending, now=action is Action.ABORT)
                self.changed.set()
            case Action.JOIN:
                await self.join()
            case Action.ALLOW if machine.sending and oldest:
                machine.sending.allow(machine.allowance(oldest))
            case Action.CANCEL_PASSES:
                if await self.passes.cancel(inventory.vehicle, ENDED_EARLY[ending]):
                    self.schedule()
            case Action.CLOSE_PASS if oldest:
                report = oldest.final_report(journal)
                if not oldest.is_judged_later:
                    if oldest.is_watched:
                        await self.passes.tally(oldest)
                    await reporter.announce(
                        "pass_closed", oldest.report(report), oldest.transmission
                    )
                await self.passes.close(oldest, report)
            case Action.END_PAUSE if machine.paused:
                await self.state.save({}, ended := with_ending(machine.paused, "stopped"))
                await self.handle(Event.ENDED)
                await reporter.announce("finished", ended.progress)
            case Action.ANNOUNCE_PAUSE if journal:
                name = journal.progress.transmission
                if not machine.announced or machine.announced.transmission != name:
                    machine.announced = notice = pause_notice(journal, oldest)
                    await reporter.announce("paused", notice, f"{name}.{journal.paused_at}")
            case Action.CHECK_ROOM if journal:
                if await self._has_room(journal):
                    await self.handle(Event.ROOM_FOUND, journal, oldest)
            case Action.UNPAUSE if journal and machine.announced:
                await self._transmit(with_ending(journal, None), oldest, resumed=True)
                notice, machine.announced = machine.announced, None
                await reporter.announce("unpaused", notice)
            case Action.SCHEDULE:
                self.schedule()

    async def load(self) -> None:
        """Take the vehicle over from its previous process, and continue where that stopped."""
        await self.unload()
        if standing := await self.state.claim():
            self._generation, self._in_doubt = standing.generation, bool(standing.running)
            journal = await self.state.journal(standing.running) if standing.running else None
            if standing.built:
                await self._scan()
                # A pass needs its allowance, so the scheduler resumes it.
                if journal and not journal.ledger:
                    await self.handle(Event.FOUND_RUNNING, journal)
                elif standing.paused and (paused := await self.state.journal(standing.paused)):
                    await self.handle(Event.FOUND_PAUSED, paused)
            self.loaded = True
            self.schedule()

    async def unload(self) -> None:
        await _cancel(self._transmitter)
        self._transmitter, self.loaded = None, False
        self.inventory.forget()
        await self.handle(Event.UNLOADED)

    async def close(self) -> None:
        await _cancel(self._scheduler)
        await self.unload()

    async def join(self, limit_s: float | None = None) -> None:
        if self._transmitter:
            await asyncio.wait([self._transmitter], timeout=limit_s)

    async def poll(self) -> None:
        if self.inventory.is_watched:
            await self.update(await self.inventory.look())

    async def update(self, findings: Findings) -> None:
        if self.inventory.update(findings):
            await self.handle(Event.CATALOG_CHANGED)
        self.changed.set()
        await self.inventory.reporter.publish()

    def schedule(self) -> None:
        """Have the pause and the open passes looked at soon."""
        self._due.set()
        if not self._scheduler:
            self._scheduler = asyncio.create_task(repeat(self._step, SCHEDULE_EVERY_S, self._due))

    async def _step(self) -> None:
        async with self.lock:
            # An unreadable state is reported to whoever gives the next command.
            with suppress(DeposedError, RefusedError):
                if await self.state.is_mine():
                    if not self.loaded:
                        await self.load()
                    await self._advance(self.machine, self.inventory.vehicle)

    async def _advance(self, machine: Machine, vehicle: int) -> None:
        if paused := machine.paused:
            oldest = await self.passes.next(vehicle) if paused.ledger else None
            await self.handle(machine.pause_event(paused, oldest), paused, oldest)
        while not machine.paused and (oldest := await self.passes.next(vehicle)):
            # The stored journal of a running transmission is out of date.
            name = oldest.transmission
            journal = None if machine.is_running(name) else await self.state.journal(name)
            actions = await self.handle(machine.pass_event(oldest, journal), journal, oldest)
            if Action.CLOSE_PASS not in actions:
                return

    async def _reset(self) -> None:
        self._generation, self.loaded = (await self.state.reset()).generation, True

    async def _build(self) -> None:
        if not self.loaded:
            await self._reset()
        try:
            await self._scan()
            await self.state.save({})
        except BaseException:
            await self.unload()
            raise

    async def _scan(self) -> None:
        await self.inventory.scan(self.state.marks)
        await self.handle(Event.BUILT)

    async def _transmit(self, journal: Journal, of: Pass | None, *, resumed: bool) -> None:
        machine, reporter = self.machine, self.inventory.reporter
        allowance = machine.allowance(of) if of else None
        sending = Transmission(journal, self.inventory.catalog, allowance, in_doubt=self._in_doubt)
        transmitter = Transmitter(sending, self.inventory, self._generation, self.changed)
        try:
            await self.state.save({}, journal)
        except BaseException:
            # The write may have succeeded all the same. Loading again will show.
            self.loaded = False
            raise
        reporter.note("resumed" if resumed else "started", journal.progress.model_copy())
        started = Event.RESTARTED if resumed else Event.STARTED
        machine.step(Event.PASS_STARTED if of else started, sending)
        self._transmitter = asyncio.create_task(transmitter.run(self._bus, self.state, self._ended))
        self._transmitter.add_done_callback(
            lambda _: machine.sending is sending and machine.step(Event.LOST)
        )
        # A resumed transmission may end before it has asked what arrived, so the next asks too.
        self._in_doubt = resumed
        await reporter.publish()

    async def _ended(self, journal: Journal) -> None:
        await self.handle(Event.QUOTA_FULL if journal.paused_at else Event.ENDED, journal)

    async def _has_room(self, journal: Journal) -> bool:
        catalog = self.inventory.catalog
        unsent = (p for p in catalog.select(journal.options) if catalog.state(p) != "sent")
        if self._check_room and (product := next(unsent, None)):
            # Ask for a new name: replacing a file would be charged only the difference in size.
            path = store_path(self.inventory.vehicle, uuid.uuid4().hex)
            try:
                await self._check_room(path, product.size)
            except RefusedError as error:
                return error.code != QUOTA_EXCEEDED
        return self._check_room is not None


async def _cancel(task: asyncio.Task[None] | None) -> None:
    if task:
        task.cancel()
        await asyncio.wait([task])
