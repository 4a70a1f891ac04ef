"""One bucket's state and running totals, in the fixed-point units of `exact`."""

from array import array
from collections.abc import Sequence

from downrange_buckets.exact import NEVER, RATE_TIE, VOLUME_TIE

LOSSES = ("refused", "overwritten", "deleted_unsent")
TOTALS = (
    *("added", "generated", "moved_in", "moved_out", "downlinked"),
    *LOSSES,
    *("overwritten_sent", "deleted_sent"),
)
# A row of a leaf's trace: its state just after an instant, and its rates until the next row.
COLUMNS = (
    *("volume", "unsent", "downlinked", "received"),
    *("net", "unsent_rate", "down", "accepted", "flow"),
)


class Node:
    """Only leaves hold data. A leaf's totals are as of `since`, until `settle` updates them."""

    __slots__ = (
        *("name", "parent", "children", "leaves", "index", "limit", "limit_rate", "limits"),
        *("level", "peak", "peak_at", "sent", "unsent", "received", "since", "deadline", "stale"),
        *("asked", "flow", "granted", "net", "accepted", "down", "sent_rate", "unsent_rate"),
        *("first_limit", "outflows", "losses", "times", "rows"),
        *TOTALS,
    )

    def __init__(self, name: str, limit: int | None, children: Sequence["Node"] = ()) -> None:
        self.name, self.children = name, tuple(children)
        self.parent: Node | None = None
        self.leaves: list[Node] = [leaf for each in children for leaf in each.leaves] or [self]
        for child in children:
            child.parent = self
        self.index = 0
        self.first_limit, self.limit, self.limit_rate = limit, limit, 0
        self.limits: list[tuple[int, int, int]] = [] if limit is None else [(0, limit, 0)]
        # The volume, kept current for groups and for leaves that have a limit.
        self.level = self.peak = self.peak_at = 0
        self.sent = self.unsent = self.received = self.since = 0
        self.deadline, self.stale = NEVER, True
        # `asked` and `granted` become `flow` and `net` once the totals are up to date.
        self.asked = self.flow = self.granted = self.net = 0
        self.accepted = self.down = self.sent_rate = self.unsent_rate = 0
        self.outflows: list[tuple[str, int]] = []
        self.added = self.generated = self.moved_in = self.moved_out = self.downlinked = 0
        self.refused = self.overwritten = self.overwritten_sent = 0
        self.deleted_unsent = self.deleted_sent = 0
        self.losses: dict[str, list[list[int]]] = {kind: [] for kind in LOSSES}
        self.times: list[int] = []
        self.rows = array("d")

    def settle(self, now: int) -> None:
        elapsed = now - self.since
        if not elapsed:
            return
        if self.flow > 0:
            self.generated += self.flow * elapsed
            self.received += self.accepted * elapsed
        if self.down:
            self.downlinked += self.down * elapsed
        for kind, rate in self.outflows:
            self.book(kind, rate * elapsed, self.since, now)
        if rate := self.sent_rate:
            self.sent += rate * elapsed
            if rate < 0 and self.sent <= VOLUME_TIE:
                self.sent, self.stale = 0, True
        if rate := self.unsent_rate:
            self.unsent += rate * elapsed
            if rate < 0 and self.unsent <= VOLUME_TIE:
                self.unsent, self.stale = 0, True
        if self.net > 0 and (volume := self.sent + self.unsent) - self.peak > VOLUME_TIE:
            self.peak, self.peak_at = volume, now
        self.since = now

    def book(self, kind: str, volume: int, beg: int, end: int) -> None:
        setattr(self, kind, getattr(self, kind) + volume)
        if (episodes := self.losses.get(kind)) is not None:
            if episodes and episodes[-1][1] == beg:
                episodes[-1][1] = end
                episodes[-1][2] += volume
            else:
                episodes.append([beg, end, volume])

    def change_rates(self, now: int, down: int, record: bool, free_sent: bool) -> None:
        """Apply the granted rate and the share of the link, and find when they must change next."""
        self.settle(now)
        sent, unsent = self.sent, self.unsent
        flow = self.flow = self.asked
        net = self.net = self.granted
        outflows = self.outflows = []
        sent_rate, gain = down, net
        if free_sent and down:
            outflows.append(("deleted_sent", down))
            sent_rate, gain = 0, net + down
        accepted = self.accepted = gain if gain > 0 else 0
        unsent_rate = accepted - down
        if flow - accepted > RATE_TIE:
            outflows.append(("refused", flow - accepted))
        if gain < 0:
            drained = -flow if flow < 0 else 0
            if (overwritten := -gain - drained) > RATE_TIE:
                outflows.append(("overwritten" if unsent else "overwritten_sent", overwritten))
                if unsent:
                    unsent_rate -= overwritten
                else:
                    sent_rate -= overwritten
            if drained:
                # If no sent data is stored, a drain still takes what is being sent right now.
                of_sent = drained if sent else min(drained, 0 if free_sent else down)
                outflows.append(("deleted_sent", of_sent))
                sent_rate -= of_sent
                if drained - of_sent > RATE_TIE:
                    outflows.append(("deleted_unsent", drained - of_sent))
                    unsent_rate -= drained - of_sent
        deadline = NEVER
        if sent_rate < -RATE_TIE:
            deadline = now - sent // sent_rate
        elif sent_rate <= RATE_TIE:
            sent_rate = 0
        if unsent_rate < -RATE_TIE:
            deadline = min(deadline, now - unsent // unsent_rate)
        elif unsent_rate <= RATE_TIE:
            unsent_rate = 0
        self.down, self.sent_rate, self.unsent_rate = down, sent_rate, unsent_rate
        self.deadline, self.stale = deadline, False
        volume = sent + unsent
        if volume - self.peak > VOLUME_TIE:
            self.peak, self.peak_at = volume, now
        if record:
            self.times.append(now)
            state = [volume, unsent, self.downlinked, self.received]
            self.rows.fromlist([*state, net, unsent_rate, down, accepted, flow])
