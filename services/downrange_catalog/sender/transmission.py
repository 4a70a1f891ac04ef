"""One run of START_XMIT_CATALOG.

Files leave one after another, without waiting for the receiver's word on each; only that word marks
one as sent. Whenever it is in doubt what has arrived (a partial product, a lost connection, a
restart), the START packet asks, and only what is missing follows.

In a pass, an allowance takes the place of the rate and the limit. Each byte of a product then
counts once, however often it has to leave, and the product at which the volume ends is cut.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from copy import copy
from functools import partial

from downrange.catalog_messages import Ending, Reception
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.sender.directories import Outgoing, read_file
from downrange_catalog.sender.link import Link
from downrange_catalog.sender.order import Catalog, Mark, Product
from downrange_catalog.sender.pacing import Pacer
from downrange_catalog.sender.reporting import Reporter
from downrange_catalog.sender.state import DeposedError, Journal, VehicleState
from downrange_formats.errors import quote
from downrange_formats.fprime.packets import MAX_PATH_BYTES, Cancel, Data, End, Start, shorten
from downrange_formats.fprime.products import Layout
from downrange_formats.times import now_us
from downrange_runtime.bus import Bus
from downrange_runtime.database import is_outage
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together

UNANSWERED_FILES = 160
SMALL_BYTES = 2**16
ATTEMPTS = 3
JOURNAL_EVERY_S = 0.2
LAST_ANSWERS_S = 3

log = get_logger(__name__)


class Transmission:
    def __init__(
        self,
        journal: Journal,
        catalog: Catalog,
        state: VehicleState,
        reporter: Reporter,
        bus: Bus,
        *,
        generation: str,
        layouts: Sequence[Layout],
        packet_bytes: int,
        in_doubt: bool,
        allowance: Allowance | None = None,
        on_end: Callable[[Journal], None] = lambda _: None,
    ) -> None:
        self.options, self.progress = journal.options, journal.progress
        self.allowance, self._ledger, self._on_end = allowance, journal.ledger, on_end
        self._paused_at: int | None = None
        self._was_spent = False
        self._unchecked: set[str] = set()
        self._catalog, self._state, self._reporter, self._bus = catalog, state, reporter, bus
        self._generation, self._layouts, self._packet_bytes = generation, layouts, packet_bytes
        self._to_ask = UNANSWERED_FILES if in_doubt else 0
        self._pacer = Pacer(self.options.rate, time.monotonic())
        self._changed, self._over = asyncio.Event(), asyncio.Event()
        self._ending: Ending | None = None
        self._at_once = False
        self._cursor, self._revision = 0, catalog.revision
        self._unanswered: set[str] = set()
        self._failures: Counter[str] = Counter()
        self._fewest_missing: dict[str, int] = {}
        self._unsaved: set[str] = set()
        self._stored: list[Product] = []
        self._estimate()

    def halt(self, ending: Ending, *, now: bool) -> None:
        self._ending, self._at_once = self._ending or ending, self._at_once or now
        self.wake()

    def allow(self, allowance: Allowance) -> None:
        self.allowance = allowance
        self._estimate()
        self.wake()

    def journal(self) -> Journal:
        """As it stands now."""
        ledger = self._ledger.model_copy(deep=True) if self._ledger else None
        return Journal(options=self.options, progress=self.progress.model_copy(), ledger=ledger)

    def wake(self) -> None:
        """Call it when the catalog has changed."""
        self._changed.set()

    async def run(self) -> None:
        telling = asyncio.create_task(self._reporter.keep_publishing())
        try:
            with suppress(DeposedError):
                await run_together(self._transmit(), self._keep_journal())
                await self._reporter.publish()
        finally:
            telling.cancel()

    async def _transmit(self) -> None:
        try:
            await patiently(self._attempt, is_outage)
        except Exception as error:
            log.exception("transmission_failed", vehicle=self.options.vehicle)
            self._ending = "failed"
            self.progress.reason, self.progress.code = f"{error}", "failed"
        self._over.set()

    async def _attempt(self) -> None:
        if self._unanswered:
            self._unanswered.clear()
            self._cursor = 0
        if self._ending:
            return
        if self._ledger:
            self._cursor, self._unchecked = 0, set(self._ledger.unstored)
        async with Link.open(self._bus, self.options.vehicle, self._changed) as link:
            while not self._ending:
                if product := self._next():
                    await self._send(link, product)
                    await link.until(
                        lambda: len(self._unanswered) < UNANSWERED_FILES or self._ending
                    )
                elif not self._is_done():
                    await link.until(lambda: self._ending or self._next() or self._is_done())
                    self._pacer.due_s = time.monotonic()
                else:
                    is_cut = self._is_spent() and any(map(self._is_wanted, self._catalog.order))
                    ending: Ending = "max_bytes" if is_cut else "complete"
                    self._ending = "refused" if self.progress.reason else ending
            await link.until(lambda: link.is_quiet or self._at_once)
            await link.until(lambda: link.is_quiet, LAST_ANSWERS_S)

    def _is_done(self) -> bool:
        is_open = not self.allowance.is_final if self.allowance else self.options.remain_active
        return not self._unanswered and not is_open

    def _is_spent(self) -> bool:
        allowance = self.allowance
        return bool(allowance and allowance.is_final and self.progress.bytes >= allowance.planned)

    def _next(self) -> Product | None:
        if self._revision != self._catalog.revision:
            self._cursor, self._revision = 0, self._catalog.revision
            self._estimate()
        if self._was_spent != self._is_spent():
            self._cursor, self._was_spent = 0, self._is_spent()
        order = self._catalog.order
        while self._cursor < len(order):
            product = order[self._cursor]
            if self._is_due(product) and product.key not in self._unanswered:
                return product
            self._cursor += 1
        return None

    def _is_due(self, product: Product) -> bool:
        # With no volume left, what needs none still goes: an END, or the question what arrived.
        return self._is_wanted(product) and (
            not self._was_spent
            or product.key in self._unchecked
            or not self._catalog.remaining(product)
        )

    def _is_wanted(self, product: Product) -> bool:
        return (
            self._catalog.state(product) != "sent"
            and self.options.admits(product.id, product.priority, product.time)
            and self._failures.get(product.key, 0) < ATTEMPTS
        )

    def _fits(self, size: int) -> bool:
        most = self.options.max_bytes
        return most is None or self.progress.bytes + size <= most

    def _estimate(self) -> None:
        ahead = 0
        left = self.allowance.planned - self.progress.bytes if self.allowance else None
        for product in filter(self._is_wanted, self._catalog.order):
            if not self._fits(ahead + (remaining := self._catalog.remaining(product))):
                break
            ahead += remaining
            if left is not None and ahead >= left:
                ahead = max(left, 0)
                break
        self.progress.total_bytes = self.progress.bytes + ahead

    async def _send(self, link: Link, product: Product) -> None:
        if not self._fits(self._catalog.remaining(product)):
            # What is under way may yet need bytes again, and it is the more important.
            await link.until(lambda: not self._unanswered or self._ending)
            if self._next() is product:
                self.halt("max_bytes", now=False)
            return
        needed = 0 if product.key in self._unchecked else self._catalog.remaining(product)
        # Until its first byte may leave, a more important product can still take its place.
        if self.allowance and needed and not await self._granted(link, needed, begun=False):
            return
        try:
            # Handing a small file to a thread would take longer than reading it.
            small = product.size <= SMALL_BYTES
            outgoing = Outgoing(product) if small else await asyncio.to_thread(Outgoing, product)
        except OSError as error:
            await self._read_again(product, error)
            return
        with closing(outgoing):
            if self._ending or self._next() is not product:
                return
            self._unanswered.add(product.key)
            if not await self._send_packets(link, product, outgoing):
                self._unchecked.discard(product.key)
                link.send(self._transfer(product), Cancel())
                self._unanswered.discard(product.key)

    async def _send_packets(self, link: Link, product: Product, outgoing: Outgoing) -> bool:
        """Whether it came to an END packet."""
        transfer, missing = self._transfer(product), [(0, product.size)]
        name = shorten(product.file, MAX_PATH_BYTES).encode()
        answers: list[Reception] = []
        ask = self._to_ask > 0 or self._catalog.state(product) == "partial"
        self._to_ask -= 1
        self.progress.file = product.file
        self._reporter.note("product_sending", self._reporter.product(self._catalog, product))
        link.send(transfer, Start(product.size, name, name), answers.append if ask else None)
        mark = self._mark(product)
        if ask:
            await link.until(lambda: answers or self._at_once)
            if not answers:
                return False
            if answers[0].state == "stored":
                self._answered(product, answers[0])
                return False
            missing = answers[0].missing
            self._has_arrived(product, answers[0].received)
            if not self._fits(product.size - mark.sent_bytes):
                return False
        for offset, end in missing:
            while offset < end:
                if not 0 <= offset - outgoing.block_offset < len(outgoing.block):
                    try:
                        await asyncio.to_thread(outgoing.load, offset)
                    except OSError as error:
                        await self._read_again(product, error)
                        return False
                first = offset - outgoing.block_offset
                wanted = min(self._packet_bytes, end - offset, len(outgoing.block) - first)
                size = await self._paced(link, wanted)
                if not size or self._at_once or not self._catalog.holds(product):
                    return False
                link.send(transfer, Data(offset, outgoing.block[first : first + size]))
                offset += size
                self._charge(product, size)
                self._mark(product).sent_bytes += size
        link.send(transfer, End(outgoing.checksum), partial(self._answered, product))
        return True

    async def _paced(self, link: Link, wanted: int) -> int:
        """How many of these bytes go into the next packet, once it is due."""
        await link.until(lambda: self._at_once or link.has_room)
        if self.allowance:
            return await self._granted(link, wanted, begun=True)
        size = self._pacer.packet_bytes(wanted)
        await link.until(lambda: self._at_once, self._pacer.delay_s(size, time.monotonic()))
        return size

    async def _granted(self, link: Link, wanted: int, *, begun: bool) -> int:
        """None once the pass's volume is spent, or it is halted."""

        def is_halted() -> bool:
            return self._at_once or (self._ending is not None and not begun)

        def has_news(since: Allowance, sent: int) -> bool:
            return is_halted() or self.allowance is not since or self.progress.bytes != sent

        while self.allowance and not is_halted():
            size, wait_s = self.allowance.grant(self.progress.bytes, wanted, time.time())
            if size or self.allowance.is_final:
                return size
            await link.until(partial(has_news, self.allowance, self.progress.bytes), wait_s)
        return 0

    def _charge(self, product: Product, size: int) -> None:
        self.progress.bytes += size
        if self._ledger:
            self._ledger.charge(product.key, product.priority, size)

    def _has_arrived(self, product: Product, received: int) -> None:
        """The receiver's word, which a crash or an outage can set apart from what we counted."""
        mark = self._mark(product)
        more, mark.sent_bytes = received - mark.sent_bytes, received
        self._unchecked.discard(product.key)
        if self._ledger and more < 0:
            self.progress.bytes -= self._ledger.refund(product.key, -more)
        elif self.allowance and more > 0:
            self._charge(product, max(min(more, self.allowance.planned - self.progress.bytes), 0))

    def _answered(self, product: Product, answer: Reception) -> None:
        self._unanswered.discard(product.key)
        if answer.state == "stored":
            self._has_arrived(product, product.size)
            self._mark(product).sent = True
            self._stored.append(product)
            if self._ledger:
                self._ledger.unstored.pop(product.key, None)
            return
        self._has_arrived(product, 0 if answer.state == "corrupt" else answer.received)
        self._cursor = 0
        missing = product.size - answer.received
        if answer.code == "quota_exceeded":
            if self.options.resume and not self._ending:
                self._paused_at, self.progress.reason = now_us(), None
            self._give_up(product, answer.reason, answer.code)
            self.halt("refused", now=True)
        elif 0 < missing < self._fewest_missing.get(product.key, product.size + 1):
            self._fewest_missing[product.key] = missing
        else:
            self._failed(product, answer.reason or "its packets do not arrive", answer.code)

    def _failed(self, product: Product, reason: str, code: str | None = None) -> None:
        self._failures[product.key] += 1
        if self._failures[product.key] == ATTEMPTS:
            self._give_up(product, reason, code)

    def _give_up(self, product: Product, reason: str | None, code: str | None) -> None:
        if not self.progress.reason:
            self.progress.reason = f"{quote(product.file, 300)} stays on board: {reason}"
            self.progress.code = code or "refused"

    async def _read_again(self, product: Product, error: OSError) -> None:
        """The file has changed since it was catalogued, or is gone."""
        place = product.directory, product.name
        found = await asyncio.to_thread(read_file, *place, self._layouts)
        if not self._catalog.holds(product):
            return
        if isinstance(error, FileNotFoundError):
            changes = self._catalog.update([], [place])
        else:
            changes = self._catalog.update([found])
        self._reporter.note_changes(self._catalog, changes)
        if self._catalog.holds(product):
            self._failed(product, str(error.strerror))

    def _transfer(self, product: Product) -> str:
        return f"{self._generation}-{product.key}"

    def _mark(self, product: Product) -> Mark:
        self._unsaved.add(product.key)
        return self._catalog.marks.setdefault(product.key, Mark())

    async def _keep_journal(self) -> None:
        while not self.progress.ending:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._over.wait(), JOURNAL_EVERY_S)
            over = self._over.is_set()
            if over or self._unsaved:
                await self._save(over)

    async def _save(self, over: bool) -> None:
        keys, stored, self._unsaved, self._stored = self._unsaved, self._stored, set(), []
        journal = self.journal()
        progress, current = journal.progress, self._catalog.marks
        counted = {key: copy(current[key]) for key in keys if key in current}
        progress.products += len(stored)
        progress.total_bytes = max(progress.total_bytes, progress.bytes)
        if over:
            progress.ending, progress.file = self._ending, None
            journal.paused_at = self._paused_at

        async def save() -> None:
            marks = {key: self._catalog.marks.get(key) for key in keys}
            await self._state.save(marks, journal, [each.file for each in stored], counted)

        await patiently(save, lambda error: is_outage(error) and type(error) is not DeposedError)
        self.progress.products, self.progress.ending = progress.products, progress.ending
        for product in stored:
            self._reporter.note("product_sent", self._reporter.product(self._catalog, product))
        if over:
            # A pass that is paused is not over.
            if not (self._ledger and self._paused_at):
                self._reporter.note("finished", progress)
            self._on_end(journal)
