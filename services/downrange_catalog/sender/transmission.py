"""One run of START_XMIT_CATALOG: which product is next, and what has been sent. No I/O.

Files leave back to back, and one counts as sent only when the receiver answers that it is stored.
Whenever it is in doubt what has arrived (a partial product, a lost connection, a restart), the
START packet asks, and only what is missing follows.

In a pass, an allowance replaces the rate and the limit. Each byte of a product then counts once,
however often it is sent, and the product at which the volume ends is cut.
"""

from collections import Counter

from downrange.catalog_messages import Ending, Reception
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.sender.order import Catalog, Mark, Product
from downrange_catalog.sender.state import Journal
from downrange_formats.errors import quote

UNANSWERED_FILES = 160
ATTEMPTS = 3


def with_ending(paused: Journal, ending: Ending | None) -> Journal:
    """The journal of a paused transmission that is given up or, with no ending, goes on."""
    change = {"ending": ending} if ending else dict.fromkeys(("ending", "reason", "code"))
    progress = paused.progress.model_copy(update=change)
    return paused.model_copy(update={"progress": progress, "paused_at": None})


class Transmission:
    def __init__(
        self, journal: Journal, catalog: Catalog, allowance: Allowance | None, *, in_doubt: bool
    ) -> None:
        self.options, self.progress = journal.options, journal.progress
        self.allowance, self._ledger, self._catalog = allowance, journal.ledger, catalog
        self.ending: Ending | None = None
        self.aborted, self._paused_at = False, 0
        self._to_ask = UNANSWERED_FILES if in_doubt else 0
        # No product before the cursor is due, as long as these two stay the same.
        self._cursor, self._revision, self._was_spent = 0, catalog.revision, False
        self.unanswered: set[str] = set()
        self._unchecked: set[str] = set()
        """Products that the pass has paid for, and of which the receiver may have lost bytes."""
        self._failures: Counter[str] = Counter()
        self._fewest_missing: dict[str, int] = {}
        self.unsaved: set[str] = set()
        self._stored: list[Product] = []
        self._estimate()

    @property
    def id(self) -> str:
        return self.progress.transmission

    def halt(self, ending: Ending, *, now: bool) -> None:
        self.ending, self.aborted = self.ending or ending, self.aborted or now

    def allow(self, allowance: Allowance) -> None:
        self.allowance = allowance
        self._estimate()

    def reconnect(self) -> None:
        """The answers that were due on the old link will never come."""
        self.unanswered.clear()
        self._cursor, self._unchecked = 0, set(self._ledger.unstored if self._ledger else ())

    def next(self) -> Product | None:
        if self._revision != self._catalog.revision:
            self._cursor, self._revision = 0, self._catalog.revision
            self._estimate()
        if self._was_spent != self._is_spent():
            self._cursor, self._was_spent = 0, self._is_spent()
        order = self._catalog.order
        while self._cursor < len(order):
            product = order[self._cursor]
            # With the volume spent, what costs nothing still goes: an END, or a START that asks.
            is_due = self._is_wanted(product) and not (self._was_spent and self.cost(product))
            if is_due and product.key not in self.unanswered:
                return product
            self._cursor += 1
        return None

    def outcome(self) -> Ending | None:
        """How it ends when no product is next, or None if it must wait."""
        is_open = not self.allowance.is_final if self.allowance else self.options.remain_active
        if self.unanswered or is_open:
            return None
        is_cut = self._is_spent() and any(map(self._is_wanted, self._catalog.order))
        return "refused" if self.progress.reason else "max_bytes" if is_cut else "complete"

    def cost(self, product: Product) -> int:
        """The bytes of a pass's volume that the product is known to need."""
        return 0 if product.key in self._unchecked else self._catalog.remaining(product)

    def fits(self, size: int) -> bool:
        most = self.options.max_bytes
        return most is None or self.progress.bytes + size <= most

    def begin(self, product: Product) -> bool:
        """Returns whether the START packet must ask what has arrived."""
        self.unanswered.add(product.key)
        self.progress.file, self._to_ask = product.file, self._to_ask - 1
        self._mark(product)
        return self._to_ask >= 0 or self._catalog.state(product) == "partial"

    def sent(self, product: Product, size: int) -> None:
        self._charge(product, size)
        self._mark(product).sent_bytes += size

    def cancel(self, product: Product) -> None:
        self._unchecked.discard(product.key)
        self.unanswered.discard(product.key)

    def arrived(self, product: Product, received: int) -> None:
        """Adopt the receiver's count, which differs from ours after a crash or an outage."""
        mark = self._mark(product)
        more, mark.sent_bytes = received - mark.sent_bytes, received
        self._unchecked.discard(product.key)
        if self._ledger and more < 0:
            self.progress.bytes -= self._ledger.refund(product.key, -more)
        elif self.allowance and more > 0:
            self._charge(product, max(min(more, self.allowance.planned - self.progress.bytes), 0))

    def answered(self, product: Product, answer: Reception, now_us: int) -> None:
        self.unanswered.discard(product.key)
        if answer.state == "stored":
            self.arrived(product, product.size)
            self._mark(product).sent = True
            self._stored.append(product)
            if self._ledger:
                self._ledger.unstored.pop(product.key, None)
            return
        self.arrived(product, 0 if answer.state == "corrupt" else answer.received)
        self._cursor = 0
        missing = product.size - answer.received
        if answer.code == "quota_exceeded":
            if self.options.resume and not self.ending:
                self._paused_at, self.progress.reason = now_us, None
            self._give_up(product, answer.reason, answer.code)
            self.halt("refused", now=True)
        elif 0 < missing < self._fewest_missing.get(product.key, product.size + 1):
            # An attempt that fills some holes does not count as a failure.
            self._fewest_missing[product.key] = missing
        else:
            self.failed(product, answer.reason or "its packets do not arrive", answer.code)

    def failed(self, product: Product, reason: str, code: str | None = None) -> None:
        self._failures[product.key] += 1
        if self._failures[product.key] == ATTEMPTS:
            self._give_up(product, reason, code)

    def journal(self) -> Journal:
        ledger = self._ledger.model_copy(deep=True) if self._ledger else None
        return Journal(options=self.options, progress=self.progress.model_copy(), ledger=ledger)

    def checkpoint(self, *, last: bool) -> tuple[Journal, set[str], list[Product]]:
        """The journal to save, and the keys changed and the products stored since the last one."""
        keys, stored, self.unsaved, self._stored = self.unsaved, self._stored, set(), []
        progress = (journal := self.journal()).progress
        progress.products += len(stored)
        progress.total_bytes = max(progress.total_bytes, progress.bytes)
        if last:
            progress.ending, progress.file = self.ending, None
            journal.paused_at = self._paused_at or None
        return journal, keys, stored

    def _is_spent(self) -> bool:
        allowance = self.allowance
        return bool(allowance and allowance.is_final and self.progress.bytes >= allowance.planned)

    def _is_wanted(self, product: Product) -> bool:
        return (
            self._catalog.state(product) != "sent"
            and self.options.admits(product.id, product.priority, product.time)
            and self._failures.get(product.key, 0) < ATTEMPTS
        )

    def _estimate(self) -> None:
        ahead = 0
        left = self.allowance.planned - self.progress.bytes if self.allowance else None
        for product in filter(self._is_wanted, self._catalog.order):
            if not self.fits(ahead + (remaining := self._catalog.remaining(product))):
                break
            ahead += remaining
            if left is not None and ahead >= left:
                ahead = max(left, 0)
                break
        self.progress.total_bytes = self.progress.bytes + ahead

    def _charge(self, product: Product, size: int) -> None:
        self.progress.bytes += size
        if self._ledger:
            self._ledger.charge(product.key, product.priority, size)

    def _give_up(self, product: Product, reason: str | None, code: str | None) -> None:
        if not self.progress.reason:
            self.progress.reason = f"{quote(product.file, 300)} stays on board: {reason}"
            self.progress.code = code or "refused"

    def _mark(self, product: Product) -> Mark:
        self.unsaved.add(product.key)
        return self._catalog.marks.setdefault(product.key, Mark())
