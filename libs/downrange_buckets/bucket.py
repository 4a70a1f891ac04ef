"""A container of any amount, for use without a plan."""

import math
from collections.abc import Iterable

from downrange_buckets.exact import STEP, TIME_TIE, VOLUME_STEP, Number, steps, volume_steps
from downrange_buckets.node import TOTALS, Node
from downrange_buckets.tree import Tree


class Bucket:
    """Holds an amount, or else other buckets, the first of which has the highest priority.

    A full bucket makes room for what flows into a child by taking it from the children of lower
    priority. All the buckets of a tree share one clock and one link.
    """

    def __init__(
        self, name: str = "", maximum: Number | None = None, children: Iterable["Bucket"] = ()
    ) -> None:
        self.name, self.children = name, tuple(children)
        self.parent: Bucket | None = None
        self._running: Tree | None = None
        is_taken = any(each.parent or each._running for each in self.children)
        if is_taken or len(set(self.children)) < len(self.children):
            raise ValueError("a bucket can have one parent, and gets it before it is first used")
        limit = None if maximum is None else volume_steps(_amount(maximum, "maximum"))
        self._node: Node = Node(name, limit, [each._node for each in self.children])
        for child in self.children:
            child.parent = self

    def __getitem__(self, name: str) -> "Bucket":
        """The nearest bucket of that name below this one."""
        waiting = list(self.children)
        for each in waiting:
            if each.name == name:
                return each
            waiting += each.children
        raise KeyError(name)

    def __repr__(self) -> str:
        return f"<Bucket {self.name!r}: {self.volume:g} of {self.maximum}>"

    @property
    def time(self) -> float:
        return self._tree.now * STEP

    @property
    def volume(self) -> float:
        return self._sum("sent", "unsent")

    @property
    def sent(self) -> float:
        return self._sum("sent")

    @property
    def unsent(self) -> float:
        return self._sum("unsent")

    @property
    def maximum(self) -> float | None:
        return None if self._node.limit is None else self._node.limit * VOLUME_STEP

    @property
    def rate(self) -> float:
        """How fast the volume really changes."""
        self._tree.solve()
        return self._node.net * STEP

    @property
    def totals(self) -> dict[str, float]:
        """What has come and gone so far, by cause."""
        return {kind: self._sum(kind) for kind in TOTALS}

    def set_flow(self, rate: Number) -> None:
        """The desired rate. A negative one drains."""
        self._tree.set_flow(self._leaf, steps(_finite(rate, "rate")))

    def set_maximum(self, maximum: Number | None, rate: Number = 0) -> None:
        """The maximum then changes by `rate` a second, down to 0. Any excess is removed."""
        limit = None if maximum is None else volume_steps(_amount(maximum, "maximum"))
        self._tree.set_limit(self._node, limit, steps(_finite(rate, "rate")))

    def set_link(self, rate: Number) -> None:
        """Copy unsent data out of the tree at this rate, in order of priority."""
        self._tree.link = steps(_amount(rate, "rate"))

    def add(self, volume: Number) -> None:
        self._tree.add(self._leaf, volume_steps(_amount(volume, "volume")))

    def delete(self, volume: Number, *, sent_only: bool = False) -> float:
        """Remove up to `volume`, sent data first, and tell how much that was."""
        wanted = volume_steps(_amount(volume, "volume"))
        return self._tree.delete(self._node, wanted, sent_only=sent_only) * VOLUME_STEP

    def move(self, volume: Number, to: "Bucket") -> float:
        if to._tree is not self._tree:
            raise ValueError("the two buckets are not in one tree")
        wanted = volume_steps(_amount(volume, "volume"))
        return self._tree.move(self._node, to._leaf, wanted) * VOLUME_STEP

    def advance(self, seconds: Number) -> None:
        tree = self._tree
        end = tree.now + steps(_amount(seconds, "time"))
        while tree.now < end:
            event = tree.solve()
            tree.advance(event if event < end - TIME_TIE else end)

    @property
    def _tree(self) -> Tree:
        root = self
        while root.parent:
            root = root.parent
        root._running = root._running or Tree(root._node)
        return root._running

    @property
    def _leaf(self) -> Node:
        if self.children:
            raise ValueError(f"{self.name!r} holds other buckets: choose one of those")
        return self._node

    def _sum(self, *fields: str) -> float:
        self._tree.settle()
        total: int = sum(getattr(leaf, each) for leaf in self._node.leaves for each in fields)
        return total * VOLUME_STEP


def _finite(number: Number, what: str) -> Number:
    if not math.isfinite(number):
        raise ValueError(f"the {what} must be finite, not {number}")
    return number


def _amount(number: Number, what: str) -> Number:
    if _finite(number, what) < 0:
        raise ValueError(f"the {what} must not be negative, but is {number}")
    return number
