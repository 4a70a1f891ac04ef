"""The watch over one vehicle: it follows the journal, and keeps its place with its alarms.

Any replica may do this. What it has in memory counts only once it is saved, and saving fails if
another replica has saved meanwhile. Then it loads that one's state, and goes on from there.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from downrange_alarms.checking import Checker
from downrange_alarms.conditions import Conditions
from downrange_alarms.derived import Marks, limited
from downrange_alarms.history import History
from downrange_alarms.rules.alarm import Worst
from downrange_alarms.rules.board import Board
from downrange_alarms.storage import OutdatedError, Position, Storage
from downrange_formats.monitoring import LEVELS
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.memory import give_back_memory
from downrange_runtime.tasks import compute
from downrange_telemetry import journal
from downrange_telemetry.alarms.book import Book, Definitions
from downrange_telemetry.alarms.judging import Judge
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.derived.formulas import Formulas

T = TypeVar("T")
SAVE_EVERY_S, CONDITIONS_EVERY_S = 15, 0.5
_UNCHECKED = "Data that was stored while the alarms service was away for over a week."


@dataclass(frozen=True)
class Shared:
    """What all watches use."""

    samples: Database
    definitions: Definitions
    formulary: Formulary
    clock_us: Callable[[], int]
    dumps: asyncio.Semaphore
    """A dump takes memory and a thread, so few are checked at once."""


class Watch:
    def __init__(self, shared: Shared, storage: Storage, vehicle: int) -> None:
        self._shared, self.storage, self.vehicle = shared, storage, vehicle
        self._lock, self._saved = asyncio.Lock(), asyncio.Event()
        self.position, self.board, self.is_loaded = Position(), Board(), False
        self.saved_seq = journal.START
        self.may_be_outdated = False
        self._save_from: int | None = None
        self._saved_at = self._reviewed_at = self._conditions_at = 0.0
        self._basis: object = None
        self._formulas: Formulas = {}
        self._use(Judge(Book.of()))

    @property
    def book(self) -> Book:
        return self._history.judge.book

    @property
    def is_urgent(self) -> bool:
        """Whether any commit could raise an alarm."""
        return self._history.judge.has_limits or self.book.declared.has_events

    def is_due(self, revision: int, journaled: int) -> bool:
        """By the vehicle's last commit, and the last one that the collection `journal` has."""
        seq, unshelve_at = self.position.seq, self.position.unshelve_at
        return (
            not self.is_loaded
            or self.may_be_outdated
            or journaled > max(seq, 0)
            or (revision != seq and self.is_urgent)
            or (revision != self.saved_seq and time.monotonic() - self._saved_at > SAVE_EVERY_S)
            or self._conditions.are_watched
            or (unshelve_at is not None and unshelve_at <= self._shared.clock_us())
        )

    async def wait_until_saved(self, revision: int, wake: asyncio.Event) -> None:
        """`wake` is what makes somebody take steps."""
        while self.saved_seq < revision:
            self._save_from = min(revision, self._save_from or revision)
            saved = self._saved
            wake.set()
            await saved.wait()

    async def step(self) -> bool:
        """Check the next commits, and say whether there are more."""
        return await self._attempt(self._step)

    async def change(self, work: Callable[[], Awaitable[T]]) -> T:
        """Let somebody change the board, and save that."""

        async def changed() -> T:
            result = await work()
            if self.board.changed:
                await self._save()
            return result

        self.may_be_outdated = True
        return await self._attempt(changed)

    async def set_limits(self, limits: Sequence[Document]) -> None:
        """Within `change`."""
        stored = {(e["kind"], e["name"]): e for e in (*self.book.stored, *limits)}
        await self._open_book([each for each in stored.values() if not each["cleared"]])
        await self._read_formulas()
        await self._checker().reconsider({each["name"] for each in limits})
        await self._conditions.check(self.board, self.position.seq, self._formulas)
        await self._save(limits)

    async def _attempt(self, work: Callable[[], Awaitable[T]]) -> T:
        async with self._lock:
            while True:
                try:
                    await self._load()
                    self.board.now_us = self._shared.clock_us()
                    return await work()
                except OutdatedError:
                    self.is_loaded = False
                    await asyncio.sleep(0.02)
                except BaseException:
                    self.is_loaded = False
                    raise

    async def _load(self) -> None:
        is_doubtful, self.may_be_outdated = self.may_be_outdated, False
        if self.is_loaded and not (
            is_doubtful and await self.storage.stamp() != self.position.stamp
        ):
            return
        self.position, self.board = await self.storage.load()
        if self._basis != (self.position.definition, self.position.limits):
            await self._open_book(await self.storage.limits())
        self._use(self._history.judge)
        self._note_saved()
        self.is_loaded, self._reviewed_at = True, 0

    async def _open_book(self, stored: list[Document]) -> None:
        declared = await self._shared.definitions.declared(self.vehicle, self.position.definition)
        is_light = len(stored) + len(declared.channels) < 100
        self._use(await compute(is_light, Judge, Book.of(declared, stored)))
        self._basis = None
        self.board.now_us = self._shared.clock_us()
        # Nothing is left that these could violate, and they may never be heard again.
        for name in self.board.streaks.keys() - self._history.judge.limited(self.board.streaks):
            self.board.forget(name)

    def _use(self, judge: Judge) -> None:
        self._history = History(self._shared.samples, self.vehicle, judge, self._formulas)
        self._conditions = Conditions(self._shared.samples, self.vehicle, judge.book)

    async def _step(self) -> bool:
        position, samples = self.position, self._shared.samples
        async with samples.snapshot() as session:
            found = await journal.revisions(samples, session, [self.vehicle])
            revision = found.get(self.vehicle, journal.START)
            if revision < position.seq:
                # Just after a failover, a snapshot can be older than one that was read before.
                return False
            definition = await self._review(revision, session)
            passage = journal.Passage(revision, [])
            if definition == position.definition and revision > position.seq:
                span, with_head = (position.seq, revision), self._history.judge.has_limits
                passage = await journal.read(samples, self.vehicle, *span, with_head, session)
        if revision > position.seq or self._conditions.are_watched:
            await self._read_formulas()
        if definition == position.definition:
            await self._check(passage)
            position.seq, definition = passage.until, passage.definition or definition
        if is_redefined := definition != position.definition:
            position.definition = definition
            await self._open_book(self.book.stored)
        await self._check_time(revision)
        is_wanted = self._save_from is not None and position.seq >= self._save_from
        is_due = is_wanted or time.monotonic() - self._saved_at > SAVE_EVERY_S
        if self.board.changed or is_redefined or (is_due and position.seq != self.saved_seq):
            await self._save()
        return position.seq < revision

    async def _review(self, revision: int, session: Session) -> str | None:
        """Now and then, look for what the journal does not tell. Gives the definition to use."""
        position, samples, key = self.position, self._shared.samples, {"veh": self.vehicle}
        if self._reviewed_at and time.monotonic() - self._reviewed_at < SAVE_EVERY_S:
            return position.definition
        self._reviewed_at = time.monotonic()
        bookmark = await samples["bookmarks"].find_one(key, session=session) or {}
        if revision >= bookmark.get("lost", journal.START) > max(position.seq, position.lost):
            worst = Worst(LEVELS.index("warning"), 0, bookmark["lost_to"], _UNCHECKED)
            self.board.happen("unchecked", "", worst, min(bookmark["lost_from"], worst.at))
            position.lost = bookmark["lost"]
        pending = key | {"seq": {"$gt": position.seq}, "definition": {"$exists": True}}
        if revision > position.seq and await samples["journal"].find_one(pending, session=session):
            return position.definition
        # It differs if an older release registered it, or a crash came before its entry.
        return await self._shared.definitions.current(self.vehicle, session)

    async def _read_formulas(self) -> None:
        """After the journal, so that they are no older than its commits."""
        if self._history.judge.has_limits or self.book.stale:
            self._formulas = await self._shared.formulary.of(self.vehicle)
            self._history.formulas = self._formulas
            changed = Marks(self.position.derived).renew(limited(self._history).values())
            await self._checker().reconsider(changed)

    def _checker(self) -> Checker:
        return Checker(self.storage, self._history, self.board)

    async def _check(self, passage: journal.Passage) -> None:
        if not passage.documents:
            return
        checker = self._checker()
        live, notes, extents = await compute(passage.is_light, passage.decode)
        for samples in live:
            await checker.live(samples)
            await checker.derived(samples, Marks(self.position.derived))
        await checker.recorded_notes(notes)
        if extents.channels:
            async with self._shared.dumps:
                await checker.recorded(extents)
            if not passage.is_light:
                give_back_memory()

    async def _check_time(self, revision: int) -> None:
        position, now = self.position, self.board.now_us
        if time.monotonic() - self._conditions_at > CONDITIONS_EVERY_S:
            self._conditions_at = time.monotonic()
            await self._conditions.check(self.board, revision, self._formulas)
        if position.unshelve_at is not None and position.unshelve_at <= now:
            shelved = await self.storage.find(
                self.board, {"open": True, "shelved_until": {"$gt": 0}}
            )
            for alarm in shelved:
                if alarm.shelved_until and alarm.shelved_until <= now:
                    self.board.unshelve(alarm)
            position.unshelve_at = min(
                filter(None, (e.shelved_until for e in shelved)), default=None
            )

    async def _save(self, limits: Sequence[Document] = ()) -> None:
        position = self.position
        times = [
            position.unshelve_at,
            *(each.shelved_until for each in self.board.changed.values()),
        ]
        position.unshelve_at = min(filter(None, times), default=None)
        await self.storage.save(position, self.board, limits)
        self._note_saved()

    def _note_saved(self) -> None:
        self._basis = self.position.definition, self.position.limits
        self.saved_seq, self._saved_at, self._save_from = self.position.seq, time.monotonic(), None
        self._saved.set()
        self._saved = asyncio.Event()
