"""Runs a plan from event to event."""

from collections import defaultdict
from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush

from downrange_buckets import checks
from downrange_buckets import plan as p
from downrange_buckets.collector import collector_paused
from downrange_buckets.exact import STEP, TIME_TIE, VOLUME_TIE, steps, volume_steps
from downrange_buckets.node import LOSSES, TOTALS, Node
from downrange_buckets.plan import Activity, Bin, Plan, PlanError, Present, Problem
from downrange_buckets.tree import Tree

# At one instant, endings come before starts.
_END, _KNOWN, _PRESENT, _START = range(4)


@dataclass(slots=True)
class Pass:
    """A playback with a volume or a duration, in the fixed-point units of `exact`."""

    activity: Activity
    beg: int
    end: int
    finished: bool = False
    phases: list[tuple[int, int, list[tuple[int, int]]]] = field(default_factory=list)
    """For each phase: its start, the link's rate, and each sending bin with its rate."""
    opened: int | None = None
    """When it really began, if it was open at the run's `Present`."""


@dataclass(frozen=True, slots=True)
class Result:
    """A finished run. `profiles`, `passes` and `report` read it."""

    plan: Plan
    tree: Tree
    spans: dict[int, tuple[float, float | None]]
    """Seconds from the plan's start, by activity. An unfinished one has no end."""
    not_run: dict[int, str]
    passes: list[Pass]
    data_rates: list[tuple[int, int]]


@collector_paused()
def simulate(plan: Plan, *, record: bool = True, present: Present | None = None) -> Result:
    """Raises `PlanError` with all that is wrong. Without `record`, there are no profiles.

    With `present`, the passes, totals and losses are those from then on, and there are no profiles.
    """
    plan, faults = checks.mended(plan)
    if fatal := checks.shape_faults(plan):
        raise PlanError([Problem(each) for each in faults + fatal])
    run = _Run(plan, record and not present, present)
    run.run()
    if problems := [Problem(each) for each in faults] + run.problems():
        raise PlanError(problems)
    return run.result()


def _build(each: Bin, initial: list[tuple[Node, int]]) -> Node:
    limit = None if each.maximum is None else volume_steps(each.maximum)
    node = Node(each.name, limit, [_build(child, initial) for child in each.bins])
    if each.initial:
        initial.append((node, volume_steps(each.initial)))
    return node


class _Run:
    """Activities are known by their position in the plan, because a wrong plan may repeat ids."""

    def __init__(self, plan: Plan, record: bool, present: Present | None) -> None:
        self.plan, self.activities, self.end = plan, plan.activities, steps(plan.duration)
        initial: list[tuple[Node, int]] = []
        root = _build(Bin("onboard", plan.max_volume, plan.bins), initial)
        tree = self.tree = Tree(root, record=record, free_sent=plan.free_sent)
        for leaf, volume in initial:
            tree.add(leaf, volume)
        self.bins: dict[int | str, Node] = dict(enumerate(tree.leaves))
        self.bins.update((node.name, node) for node in tree.nodes[1:] if node.name)
        self.standing = [0] * len(tree.leaves)
        self.flows = [0] * len(tree.leaves)
        self.generating: dict[int, tuple[Node, int]] = {}
        self.data_rate = steps(plan.data_rate)
        self.data_rates = [(0, self.data_rate)]
        self.passes: list[Pass] = []
        self.open: dict[int, Pass] = {}
        self.goal: tuple[int, int] | None = None
        """The open playback that has a volume goal, and how much is left of it."""
        self.spans: dict[int, tuple[float, float | None]] = {}
        self.faults: dict[int, list[str]] = {}
        self.starts: list[int | None] = [None] * len(self.activities)
        self.agenda: list[tuple[int, int, int, int]] = []
        self.due: list[tuple[int, int, int]] = []
        self.waiting: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.present, self.received = present, [0] * len(tree.leaves)
        if present:
            known_at = present.t if present.known_at is None else min(present.known_at, present.t)
            for t, phase in (known_at, _KNOWN), (present.t, _PRESENT):
                self.agenda.append((min(steps(max(t, 0)), self.end), phase, 0, 0))
        self._prepare()

    def _prepare(self) -> None:
        is_leaf = {key: not node.children for key, node in self.bins.items()}
        for position, activity in enumerate(self.activities):
            if not activity.enabled and activity.placed:
                continue
            if faults := checks.activity_faults(activity, is_leaf, len(self.flows)):
                self.faults[position] = faults
        for position, place in enumerate(checks.place(self.activities, self.end, self.faults)):
            if place is None:
                continue
            awaited, start = place
            if awaited is not None:
                self.waiting[awaited].append((position, start))
                continue
            self.starts[position] = start
            if start >= -TIME_TIE:
                self.agenda.append((start, _START, self.activities[position].id, position))
        heapify(self.agenda)

    def run(self) -> None:
        tree, agenda, due, end = self.tree, self.agenda, self.due, self.end
        while True:
            now = tree.now
            latest = now + TIME_TIE
            while True:
                while agenda and agenda[0][0] <= latest:
                    heappush(due, heappop(agenda)[1:])
                if not due:
                    break
                phase, _, position = heappop(due)
                if phase == _END:
                    self._finish(position)
                elif phase == _START:
                    self._start(position)
                elif phase == _KNOWN:
                    tree.settle()
                    self.received = [leaf.received for leaf in tree.leaves]
                else:
                    self._forget_past()
            event = tree.solve()
            throughput = 0
            if self.open:
                phases = self.passes[-1].phases
                if not phases or phases[-1][1] != tree.link or phases[-1][2] != tree.shares:
                    phases.append((now, tree.link, tree.shares))
                if self.goal and (throughput := sum(rate for _, rate in tree.shares)):
                    event = min(event, now - self.goal[1] // -throughput)
            if now == end:
                return
            until = agenda[0][0] if agenda and agenda[0][0] < end - TIME_TIE else end
            if event < until - TIME_TIE:
                until = event
            tree.advance(until)
            if self.goal and throughput:
                position, left = self.goal[0], self.goal[1] - throughput * (until - now)
                self.goal = position, left
                if left <= VOLUME_TIE:
                    self.goal = None
                    heappush(due, (_END, self.activities[position].id, position))

    def _forget_past(self) -> None:
        tree = self.tree
        tree.settle()
        self.passes = list(self.open.values())
        for each in self.passes:
            each.opened, each.beg, each.phases = each.beg, tree.now, []
        for leaf in tree.leaves:
            leaf.losses = {kind: [] for kind in LOSSES}
            for kind in TOTALS:
                setattr(leaf, kind, 0)
        if self.present and (pending := self.present.pending) is not None:
            unsent = [
                min(leaf.received - known, leaf.unsent)
                for leaf, known in zip(tree.leaves, self.received, strict=True)
            ]
            for index, bits in enumerate(pending):
                unsent[min(index, len(unsent) - 1)] += volume_steps(bits)
            tree.correct(unsent)

    def _start(self, position: int) -> None:
        activity, tree = self.activities[position], self.tree
        if not activity.enabled or position in self.faults:
            return
        self.spans[activity.id] = tree.now * STEP, None
        kind, node = activity.type, self.bins[activity.bin or 0]
        lasts: int | None = 0
        if kind == p.GENERATE:
            rate, lasts = _generation(activity)
            self.generating[position] = node, rate
            self._add_flow(node, rate)
        elif kind == p.PLAYBACK:
            lasts = self._play(position, activity)
        elif kind == p.DELETE:
            tree.delete(node, volume_steps(activity.volume or 0), sent_only=activity.sent_only)
        elif kind == p.CHANGE_RATE:
            rate = steps(activity.rate or 0)
            self._add_flow(node, rate - self.standing[node.index])
            self.standing[node.index] = rate
        elif kind == p.REPRIORITIZE:
            tree.move(node, self.bins[activity.new_bin], volume_steps(activity.volume or 0))
        elif kind == p.SET_DATA_RATE:
            self.data_rate = steps(activity.rate or 0)
            self._set_link()
        else:
            volume = p.DEFAULT_MAX_VOLUME if activity.volume is None else activity.volume
            tree.set_limit(tree.root if activity.bin is None else node, volume_steps(volume))
        if lasts:
            heappush(self.agenda, (tree.now + lasts, _END, activity.id, position))
        elif lasts == 0:
            self._finish(position)

    def _play(self, position: int, activity: Activity) -> int | None:
        """How long the playback lasts, if that is known."""
        if not activity.volume and not activity.duration:
            return 0
        if self.open:
            other = next(iter(self.open.values()))
            self.faults[position] = [
                f"it starts while playback {other.activity.id}, "
                f"which began at {other.beg * STEP:.15g} s, is still open"
            ]
            # A playback with a duration still runs, so that its own overlaps are found too.
            if not activity.duration:
                return None
        self.open[position] = Pass(activity, self.tree.now, self.end)
        self.passes.append(self.open[position])
        self._set_link()
        if activity.duration:
            return steps(activity.duration)
        self.goal = position, volume_steps(activity.volume or 0)
        return None

    def _finish(self, position: int) -> None:
        now, identity = self.tree.now, self.activities[position].id
        self.spans[identity] = self.spans[identity][0], now * STEP
        if generating := self.generating.pop(position, None):
            self._add_flow(generating[0], -generating[1])
        elif playback := self.open.pop(position, None):
            playback.end, playback.finished = now, True
            self._set_link()
        for follower, delay in self.waiting.pop(position, ()):
            self.starts[follower] = now + delay
            heappush(self.agenda, (now + delay, _START, self.activities[follower].id, follower))

    def _add_flow(self, leaf: Node, rate: int) -> None:
        self.flows[leaf.index] += rate
        self.tree.set_flow(leaf, self.flows[leaf.index])

    def _set_link(self) -> None:
        own = self.passes[-1].activity.rate if self.open else None
        rate = self.data_rate if own is None else steps(own)
        if rate != self.data_rates[-1][1]:
            self.data_rates.append((self.tree.now, rate))
        self.tree.link = rate if self.open else 0

    def problems(self) -> list[Problem]:
        problems = []
        for position, causes in sorted(self.faults.items()):
            activity, start = self.activities[position], self.starts[position]
            t = None if start is None else start * STEP
            kind = activity.spelling or activity.type
            problems += [Problem(cause, activity.id, kind, t) for cause in causes]
        return problems

    def result(self) -> Result:
        self.tree.settle()
        not_run = {
            activity.id: _why_not(activity, start)
            for activity, start in zip(self.activities, self.starts, strict=True)
            if activity.id not in self.spans
        }
        return Result(self.plan, self.tree, self.spans, not_run, self.passes, self.data_rates)


def _generation(activity: Activity) -> tuple[int, int]:
    """The rate of a `GenerateData`, and how long it lasts."""
    duration = steps(activity.duration or 0)
    if activity.rate is None:
        return (volume_steps(activity.volume or 0) // duration if duration else 0), duration
    rate = steps(activity.rate)
    if activity.volume is None or not rate:
        return rate, duration
    until_full = volume_steps(activity.volume) // rate
    return rate, until_full if activity.duration is None else min(duration, until_full)


def _why_not(activity: Activity, start: int | None) -> str:
    if not activity.enabled:
        return activity.left_out or "it is switched off"
    if start is None:
        return "it waits for an end that never comes"
    return "it falls before the plan's start" if start < 0 else "it falls after the plan's end"
