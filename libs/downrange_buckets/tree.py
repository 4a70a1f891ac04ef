"""The rules of a tree of buckets: who gets the room and the link, and until when.

Between two events every rate is constant. `solve` finds the rates and the next instant at which a
bucket fills, empties or catches up; `advance` goes there, or to any instant before it. Leaves rank
in the order in which they are written, so everything in a group outranks the group after it.
"""

from downrange_buckets.exact import NEVER, RATE_TIE, TIME_TIE, VOLUME_TIE
from downrange_buckets.node import Node


class Tree:
    def __init__(self, root: Node, *, record: bool = False, free_sent: bool = False) -> None:
        self._free_sent = free_sent
        self.root, self.leaves, self._record = root, root.leaves, record
        self.nodes: list[Node] = []
        waiting = [root]
        while waiting:
            self.nodes.append(node := waiting.pop())
            waiting += reversed(node.children)
        for index, leaf in enumerate(self.leaves):
            leaf.index = index
        self.now = self.link = 0
        self.shares: list[tuple[int, int]] = []
        """Each leaf that has a share of the link, and its rate."""
        self._watch()

    def _watch(self) -> None:
        # Children come before their parents: an inner limit acts first.
        self._watched = [n for n in reversed(self.nodes) if n.children or n.limit is not None]

    def solve(self) -> int:
        now = self.now
        for leaf in self.leaves:
            asked = leaf.asked
            leaf.granted = asked if asked > 0 or leaf.sent or leaf.unsent else 0
        # Sending makes room then, so the link is shared out before the room is.
        freed = self._free() if self._free_sent else None
        for node in self._watched:
            if node.limit is not None and node.limit - node.level <= VOLUME_TIE:
                _charge(node)

        soonest, spare = NEVER, self.link
        shares = self.shares = []
        for leaf in self.leaves:
            down = 0
            if spare:
                if freed is None:
                    down = spare if leaf.unsent else min(spare, leaf.granted)
                else:
                    down = freed.get(leaf.index, 0)
                if down > 0:
                    shares.append((leaf.index, down))
                    spare = spare - down if spare - down > RATE_TIE else 0
                else:
                    down = 0
            if leaf.stale or leaf.granted != leaf.net or down != leaf.down:
                leaf.change_rates(now, down, self._record, self._free_sent)
            if leaf.deadline < soonest:
                soonest = leaf.deadline

        for node in self._watched:
            if node.children:
                net = 0
                for child in node.children:
                    net += child.net
                node.net = net
                if node.level - node.peak > VOLUME_TIE:
                    node.peak, node.peak_at = node.level, now
            if node.limit is not None:
                closing = node.net - node.limit_rate
                if closing > RATE_TIE and (room := node.limit - node.level) > VOLUME_TIE:
                    soonest = min(soonest, now - room // -closing)
                if node.limit_rate < 0:
                    soonest = min(soonest, now - node.limit // node.limit_rate)
        return soonest

    def _free(self) -> dict[int, int]:
        """Each leaf's share of the link, which is taken off what it asks of the room."""
        spare, freed = self.link, {}
        for leaf in self.leaves:
            if spare <= RATE_TIE:
                break
            if (down := spare if leaf.unsent else min(spare, leaf.granted)) > 0:
                freed[leaf.index], spare = down, spare - down
                leaf.granted = left if abs(left := leaf.granted - down) > RATE_TIE else 0
        return freed

    def advance(self, until: int) -> None:
        elapsed, due = until - self.now, until + TIME_TIE
        self.now = until
        for leaf in self.leaves:
            # `solve` only needs to know which leaves are empty, so the rest are settled later.
            if (
                leaf.deadline <= due
                or (leaf.unsent_rate and not leaf.unsent)
                or (leaf.sent_rate and not leaf.sent)
            ):
                leaf.settle(until)
        for node in self._watched:
            if node.net:
                node.level += node.net * elapsed
                if node.children and node.level - node.peak > VOLUME_TIE:
                    node.peak, node.peak_at = node.level, until
            if node.limit_rate and node.limit is not None:
                node.limit += node.limit_rate * elapsed
                if node.limit_rate < 0 and node.limit <= VOLUME_TIE:
                    node.limit = node.limit_rate = 0

    def settle(self) -> None:
        for leaf in self.leaves:
            leaf.settle(self.now)

    def set_flow(self, leaf: Node, rate: int) -> None:
        leaf.asked, leaf.stale = (rate if abs(rate) > RATE_TIE else 0), True

    def set_limit(self, node: Node, limit: int | None, rate: int = 0) -> None:
        was_limited = node.limit is not None
        node.limit, node.limit_rate = limit, (rate if limit or rate > 0 else 0)
        if was_limited != (limit is not None):
            self._watch()
            if not node.children:
                node.settle(self.now)
                node.level = node.sent + node.unsent
        if self._record and limit is not None:
            node.limits.append((self.now, limit, node.limit_rate))
        self._cut(node)

    def add(self, leaf: Node, volume: int, kind: str = "added") -> None:
        leaf.settle(self.now)
        leaf.unsent += volume
        leaf.received += volume
        leaf.book(kind, volume, self.now, self.now)
        self._shift(leaf, volume)
        node: Node | None = leaf
        while node:
            self._cut(node)
            node = node.parent

    def correct(self, unsent: list[int]) -> None:
        """Give each leaf so much unsent data. More than it had was not sent after all."""
        for leaf, volume in zip(self.leaves, unsent, strict=True):
            leaf.settle(self.now)
            gone = min(leaf.sent, max(volume - leaf.unsent, 0))
            self._shift(leaf, -gone - leaf.unsent)
            leaf.sent, leaf.unsent = leaf.sent - gone, 0
        for leaf, volume in zip(self.leaves, unsent, strict=True):
            self.add(leaf, volume)

    def delete(self, node: Node, volume: int, *, sent_only: bool) -> int:
        return self._take(node, volume, "deleted_sent", None if sent_only else "deleted_unsent")

    def move(self, source: Node, target: Node, volume: int) -> int:
        moved = self._take(source, volume, "moved_out", "moved_out")
        self.add(target, moved, "moved_in")
        return moved

    def _cut(self, node: Node) -> None:
        if node.limit is not None and node.level - node.limit > VOLUME_TIE:
            self._take(node, node.level - node.limit, "overwritten_sent", "overwritten")

    def _take(self, node: Node, volume: int, sent_as: str, unsent_as: str | None) -> int:
        """From the lowest priority upward, and within a leaf sent data first."""
        taken, now = 0, self.now
        for leaf in reversed(node.leaves):
            leaf.settle(now)
            before = taken
            if part := _part(leaf.sent, volume - taken):
                leaf.sent -= part
                leaf.book(sent_as, part, now, now)
                taken += part
            if unsent_as and (part := _part(leaf.unsent, volume - taken)):
                leaf.unsent -= part
                leaf.book(unsent_as, part, now, now)
                taken += part
            if taken > before:
                self._shift(leaf, before - taken)
        return taken

    @staticmethod
    def _shift(leaf: Node, volume: int) -> None:
        leaf.stale = True
        node: Node | None = leaf
        while node:
            node.level += volume
            node = node.parent


def _part(held: int, wanted: int) -> int:
    if wanted <= VOLUME_TIE:
        return 0
    return held if held - wanted <= VOLUME_TIE else wanted


def _charge(full: Node) -> None:
    """Take what does not fit into a full bucket from its leaves, the lowest priority first."""
    excess = -full.limit_rate
    for leaf in full.leaves:
        excess += leaf.granted
    for leaf in reversed(full.leaves):
        if excess <= RATE_TIE:
            return
        part = excess if leaf.sent or leaf.unsent else min(excess, leaf.granted)
        excess -= part
        left = leaf.granted - part
        leaf.granted = left if abs(left) > RATE_TIE else 0
