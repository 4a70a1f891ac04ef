"""A vehicle's catalog: its products in downlink order, and what is known of each. No I/O."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from os import fsencode

from downrange.catalog_messages import Filter, State
from downrange.pass_messages import bin_of

FULL = "the catalog is full: delete products, or raise catalog.max_files"

rank = attrgetter("priority", "time", "id", "file", "directory")
# Above this many changes at once, one sort is quicker than a search for each.
_FEW = 64


@dataclass(slots=True)
class Product:
    priority: int
    time: int
    id: int
    file: str
    directory: str
    name: str
    """The name on disk, which may not be valid UTF-8. `file` is its form for display."""
    size: int
    key: str
    """Depends only on the content, so that a renamed file keeps its state."""
    transmitted: bool = False
    """Its header has the state TRANSMITTED."""
    signature: int | None = None
    """Changes when the file does."""


@dataclass(slots=True)
class Rejection:
    directory: str
    name: str
    """Empty for the directory itself."""
    reason: str
    signature: int | None = None

    @property
    def file(self) -> str:
        return as_text(self.name or self.directory)


@dataclass(slots=True)
class Mark:
    """A product's downlink state, which survives a restart and a rebuild."""

    sent: bool = False
    sent_bytes: int = 0
    priority: int | None = None


@dataclass
class Changes:
    added: list[Product] = field(default_factory=list)
    removed: list[Product] = field(default_factory=list)
    rejected: list[Rejection] = field(default_factory=list)
    """Only those that were not rejected before."""


_UNMARKED = Mark()


def as_text(name: str) -> str:
    return name if name.isascii() else fsencode(name).decode(errors="replace")


class Catalog:
    def __init__(self, marks: dict[str, Mark], max_files: int) -> None:
        self.marks, self._max_files = marks, max_files
        self.order: list[Product] = []
        self.products: dict[str, dict[str, Product]] = defaultdict(dict)
        self.rejected: dict[str, dict[str, Rejection]] = defaultdict(dict)
        """Both by directory, then by name."""
        self.revision = 0
        """Rises whenever a position in `order` may have come to mean another product."""

    @property
    def room(self) -> int:
        return self._max_files - len(self.order)

    def holds(self, product: Product) -> bool:
        found = self.products[product.directory].get(product.name)
        return found is not None and found.key == product.key

    def state(self, product: Product) -> State:
        mark = self.marks.get(product.key, _UNMARKED)
        if mark.sent or product.transmitted:
            return "sent"
        return "partial" if mark.sent_bytes else "pending"

    def remaining(self, product: Product) -> int:
        mark = self.marks.get(product.key, _UNMARKED)
        return 0 if mark.sent or product.transmitted else max(product.size - mark.sent_bytes, 0)

    def select(self, wanted: Filter, after: tuple[object, ...] | None = None) -> Iterator[Product]:
        first = bisect_right(self.order, after, key=rank) if after else 0
        for index in range(first, len(self.order)):
            product = self.order[index]
            if wanted.admits(product.id, product.priority, product.time):
                yield product

    def entries_at(
        self, places: list[tuple[str, str]]
    ) -> dict[tuple[str, str], Product | Rejection]:
        if any("\ufffd" in shown for _, shown in places):
            # A name that is not valid UTF-8 can only be typed as it is displayed.
            places = [
                (folder, name)
                for folder, shown in places
                for name in (*self.products[folder], *self.rejected[folder])
                if as_text(name) == shown
            ]
        return {
            (folder, name): found
            for folder, name in places
            if (found := self.products[folder].get(name) or self.rejected[folder].get(name))
        }

    def pending_bits(self, bins: dict[int, int]) -> list[int]:
        """By bin. Copies of a product go down once, so only the first counts."""
        pending = [0] * (max(bins.values(), default=0) + 1)
        for each in {each.key: each for each in reversed(self.order)}.values():
            pending[bin_of(each.priority, bins)] += 8 * self.remaining(each)
        return pending

    def update(
        self, found: Iterable[Product | Rejection], gone: Iterable[tuple[str, str]] = ()
    ) -> Changes:
        """Apply what was found on disk. If not all fit, the first in downlink order are added."""
        changes = Changes()
        for directory, name in gone:
            self._forget(directory, name, changes)
        for each in found:
            if isinstance(each, Product) and self.holds(each):
                self.products[each.directory][each.name].signature = each.signature
                continue
            known = self._forget(each.directory, each.name, changes)
            if isinstance(each, Rejection):
                self.rejected[each.directory][each.name] = each
                changes.rejected += [] if known else [each]
            else:
                if (priority := self.marks.get(each.key, _UNMARKED).priority) is not None:
                    each.priority = priority
                changes.added.append(each)
        self._remove(changes.removed)
        changes.added.sort(key=rank)
        for each in changes.added[self.room :]:
            left_out = Rejection(each.directory, each.name, FULL, each.signature)
            self.rejected[each.directory][each.name] = left_out
            changes.rejected.append(left_out)
        del changes.added[self.room :]
        self._insert(changes.added)
        return changes

    def set_priority(self, key: str, priority: int) -> None:
        self.marks.setdefault(key, Mark()).priority = priority
        copies = [each for each in self.order if each.key == key]
        self._remove(copies)
        for each in copies:
            each.priority = priority
        self._insert(copies)

    def _forget(self, directory: str, name: str, changes: Changes) -> Rejection | None:
        if product := self.products[directory].pop(name, None):
            changes.removed.append(product)
        return self.rejected[directory].pop(name, None)

    def _remove(self, products: list[Product]) -> None:
        self.revision += bool(products)
        if len(products) > _FEW:
            leaving = set(map(id, products))
            self.order = [each for each in self.order if id(each) not in leaving]
            return
        for each in products:
            index = bisect_left(self.order, rank(each), key=rank)
            while self.order[index] is not each:
                index += 1
            del self.order[index]

    def _insert(self, products: list[Product]) -> None:
        self.revision += bool(products)
        for each in products:
            self.products[each.directory][each.name] = each
        if not self.order:
            self.order = sorted(products, key=rank)
        elif len(products) > max(_FEW, len(self.order) // 100):
            self.order = sorted(self.order + products, key=rank)
        else:
            for each in products:
                insort(self.order, each, key=rank)
