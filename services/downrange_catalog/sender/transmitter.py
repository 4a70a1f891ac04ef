"""The I/O of a transmission: it reads the files, paces their packets and saves the progress."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from copy import copy
from functools import partial

from downrange.catalog_messages import Reception
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.sender.directories import Findings, OpenProduct, read_file
from downrange_catalog.sender.inventory import Inventory
from downrange_catalog.sender.link import Link
from downrange_catalog.sender.order import Product
from downrange_catalog.sender.pacing import Pacer
from downrange_catalog.sender.state import DeposedError, Journal, VehicleState
from downrange_catalog.sender.transmission import UNANSWERED_FILES, Transmission
from downrange_formats.fprime.packets import MAX_PATH_BYTES, Cancel, Data, End, Start, shorten
from downrange_formats.times import now_us
from downrange_runtime.bus import Bus
from downrange_runtime.database import is_outage
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import compute, pause, run_together

OnEnd = Callable[[Journal], Awaitable[None]]

SMALL_BYTES = 2**16
JOURNAL_EVERY_S = 0.2
LAST_ANSWERS_S = 3

log = get_logger(__name__)


class Transmitter:
    def __init__(
        self, run: Transmission, inventory: Inventory, generation: str, changed: asyncio.Event
    ) -> None:
        """Whoever changes the transmission or the catalog sets `changed`."""
        self._run, self._inventory, self._catalog = run, inventory, inventory.catalog
        self._generation, self._changed, self._over = generation, changed, asyncio.Event()
        self._pacer = Pacer(run.options.rate, time.monotonic())

    async def run(self, bus: Bus, state: VehicleState, on_end: OnEnd) -> None:
        publishing = asyncio.create_task(self._inventory.reporter.keep_publishing())
        try:
            with suppress(DeposedError):
                await run_together(self._transmit(bus), self._keep_journal(state, on_end))
                await self._inventory.reporter.publish()
        finally:
            publishing.cancel()

    async def _transmit(self, bus: Bus) -> None:
        try:
            await patiently(partial(self._attempt, self._run, bus), is_outage)
        except Exception as error:
            log.exception("transmission_failed", vehicle=self._inventory.vehicle)
            self._run.ending = "failed"
            self._run.progress.reason, self._run.progress.code = f"{error}", "failed"
        self._over.set()

    async def _attempt(self, run: Transmission, bus: Bus) -> None:
        if run.ending:
            return
        run.reconnect()
        async with Link.open(bus, self._inventory.vehicle, self._changed) as link:
            link.is_counted = run.allowance is not None
            while not run.ending:
                if product := run.next():
                    await self._send(run, link, product)
                    await link.until(lambda: len(run.unanswered) < UNANSWERED_FILES or run.ending)
                elif ending := run.outcome():
                    run.halt(ending, now=False)
                else:
                    await link.until(lambda: run.ending or run.next() or run.outcome())
                    self._pacer.due_s = time.monotonic()
            await link.until(lambda: link.is_quiet or run.aborted)
            await link.until(lambda: link.is_quiet, LAST_ANSWERS_S)

    async def _send(self, run: Transmission, link: Link, product: Product) -> None:
        if not run.fits(self._catalog.remaining(product)):
            # An unanswered product may need bytes sent again, and it has the better claim to them.
            await link.until(lambda: not run.unanswered or run.ending)
            if run.next() is product:
                run.halt("max_bytes", now=False)
            return
        # Wait for volume before the START, so that a more important product can still overtake.
        cost = run.cost(product) if run.allowance else 0
        if cost and not await self._granted(run, link, cost, begun=False):
            return
        try:
            file = await compute(product.size <= SMALL_BYTES, OpenProduct, product)
        except OSError as error:
            await self._read_again(product, error)
            return
        with closing(file):
            if run.ending or run.next() is not product:
                return
            transfer = f"{self._generation}-{product.key}"
            if not await self._send_packets(run, link, transfer, product, file):
                link.send(transfer, Cancel())
                run.cancel(product)

    async def _send_packets(
        self, run: Transmission, link: Link, transfer: str, product: Product, file: OpenProduct
    ) -> bool:
        """Returns whether it got as far as the END packet."""
        name, missing = shorten(product.file, MAX_PATH_BYTES).encode(), [(0, product.size)]
        answers: list[Reception] = []
        ask = run.begin(product)
        self._inventory.reporter.note("product_sending", self._inventory.describe(product))
        link.send(transfer, Start(product.size, name, name), answers.append if ask else None)
        if ask:
            await link.until(lambda: answers or run.aborted)
            if not answers:
                return False
            if answers[0].state == "stored":
                run.answered(product, answers[0], now_us())
                return False
            missing = answers[0].missing
            run.arrived(product, answers[0].received)
            if not run.fits(product.size - answers[0].received):
                return False
        for offset, end in missing:
            while offset < end:
                if not 0 <= offset - file.block_offset < len(file.block):
                    try:
                        await asyncio.to_thread(file.load, offset)
                    except OSError as error:
                        await self._read_again(product, error)
                        return False
                first = offset - file.block_offset
                most = min(self._inventory.limits.packet_bytes, len(file.block) - first)
                size = await self._paced(run, link, min(most, end - offset))
                if not size or run.aborted or not self._catalog.holds(product):
                    return False
                link.send(transfer, Data(offset, file.block[first : first + size]))
                offset += size
                run.sent(product, size)
        link.send(transfer, End(file.checksum), lambda end: run.answered(product, end, now_us()))
        return True

    async def _paced(self, run: Transmission, link: Link, wanted: int) -> int:
        """Wait until the next packet is due, and return how many of the bytes go into it."""
        await link.until(lambda: run.aborted or link.has_room)
        if run.allowance:
            return await self._granted(run, link, wanted, begun=True)
        size = self._pacer.packet_bytes(wanted)
        await link.until(lambda: run.aborted, self._pacer.delay_s(size, time.monotonic()))
        return size

    async def _granted(self, run: Transmission, link: Link, wanted: int, *, begun: bool) -> int:
        """The same in a pass. Returns 0 once the volume is spent or the transmission is halted."""

        def is_halted() -> bool:
            return run.aborted or (run.ending is not None and not begun)

        def has_news(since: Allowance, sent: int) -> bool:
            return is_halted() or run.allowance is not since or run.progress.bytes != sent

        while run.allowance and not is_halted():
            size, wait_s = run.allowance.grant(run.progress.bytes, wanted, time.time())
            if size or run.allowance.is_final:
                return size
            await link.until(partial(has_news, run.allowance, run.progress.bytes), wait_s)
        return 0

    async def _read_again(self, product: Product, error: OSError) -> None:
        """The file has changed since it was catalogued, or is gone."""
        place = product.directory, product.name
        found = await asyncio.to_thread(read_file, *place, self._inventory.layouts)
        if self._catalog.holds(product):
            is_gone = isinstance(error, FileNotFoundError)
            self._inventory.update(Findings(gone=[place]) if is_gone else Findings([found]))
            if self._catalog.holds(product):
                self._run.failed(product, str(error.strerror))

    async def _keep_journal(self, state: VehicleState, on_end: OnEnd) -> None:
        while not self._over.is_set():
            await pause(JOURNAL_EVERY_S, self._over)
            if self._run.unsaved and not self._over.is_set():
                await self._save(state, last=False)
        journal = await self._save(state, last=True)
        # A paused pass is not finished: it goes on with the rest of its volume.
        if not (journal.ledger and journal.paused_at):
            self._inventory.reporter.note("finished", journal.progress)
        await on_end(journal)

    async def _save(self, state: VehicleState, *, last: bool) -> Journal:
        journal, keys, stored = self._run.checkpoint(last=last)
        marks, progress = self._catalog.marks, self._run.progress
        counted = {key: copy(marks[key]) for key in keys if key in marks}

        async def save() -> None:
            files = [each.file for each in stored]
            await state.save({key: marks.get(key) for key in keys}, journal, files, counted)

        await patiently(save, lambda error: is_outage(error) and type(error) is not DeposedError)
        progress.products, progress.ending = journal.progress.products, journal.progress.ending
        for product in stored:
            self._inventory.reporter.note("product_sent", self._inventory.describe(product))
        return journal
