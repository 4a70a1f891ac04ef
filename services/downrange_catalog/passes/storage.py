"""The passes in the database. The plan's events open them, and the downlink closes them."""

from itertools import accumulate

from pydantic import BaseModel

from downrange.catalog_messages import Progress, Start
from downrange.pass_messages import (
    BinVolume,
    CommandOutcome,
    ListPasses,
    PassReport,
    PassState,
    Paused,
    Signal,
)
from downrange.plan_messages import Playback
from downrange_catalog.passes.allowance import Allowance, bytes_after
from downrange_catalog.passes.ledger import Ledger
from downrange_catalog.passes.receipts import Brought, Receipts
from downrange_catalog.passes.signal import Watch, joined
from downrange_catalog.sender.state import Journal
from downrange_runtime.database import Database, Document

# A report always lists this many bins, and further ones only if they have a volume.
LISTED_BINS = 16
ENDED_EARLY = {"stopped": "The downlink was stopped.", "cleared": "The catalog was cleared."}
PLAY_STOPPED, REPLANNED = "The play was stopped.", "Another play took over."
MISSED = "Nothing was received."
NEVER = 2**63 - 1
# A rehearsal's pass that is over sooner by the wall clock is too short for anybody else to use.
LEAST_WATCHED_S = 1


class Recording(BaseModel):
    signal: Signal
    imported: tuple[int, int]


class Pass(BaseModel):
    first: Playback
    last: Playback
    heard_s: float
    cancelled: str | None = None
    driven: bool = True
    """Our own downlink sends in it. Otherwise it is only watched."""
    sent: PassReport | None = None
    """What our own downlink made of it, once that is done."""
    bin_from: dict[int, int] = {}
    brought: Brought = Brought()
    watch: Watch = Watch()
    recordings: dict[str, Recording] = {}
    commands: list[CommandOutcome] = []
    gaps_checked: int = -1
    """The newest packet that has been held against its gaps."""
    verdict: PassState | None = None
    """Given once its data has had time to come."""
    announced: str | None = None
    """The `gist` of the report that was last announced."""

    @property
    def transmission(self) -> str:
        return transmission_of(self.first)

    @property
    def key(self) -> Document:
        return _key(self.first)

    @property
    def window(self) -> tuple[int, int]:
        """By the wall clock."""
        end = self.last.wall_time if self.last.reason else None
        return self.first.wall_time or NEVER, end or NEVER

    @property
    def closes_at(self) -> int:
        """Also before the planner has said so."""
        planned = self.window[0] + round((self.first.lasts or 0) * 1e6 / self.first.speed)
        return min(planned, self.window[1])

    @property
    def is_watched(self) -> bool:
        return is_watched(self.first)

    @property
    def is_judged_later(self) -> bool:
        return self.first.live or not self.driven

    @property
    def signals(self) -> list[Signal]:
        return [self.watch.heard, *(each.signal for each in self.recordings.values())]

    @property
    def has_data(self) -> bool:
        is_heard = any(each.packets or each.first for each in self.signals)
        return is_heard or bool(self.brought.bins or (self.sent and self.sent.actual))

    def allowance(self) -> Allowance:
        return Allowance.of(self.last, self.heard_s, sum(self.predicted().values()))

    def plan_time(self, wall_s: float) -> int:
        """The plan's time at a time of the wall clock."""
        last = self.last
        most_s = last.ahead[-1][0] - last.t if last.ahead else 0
        since_s = min((wall_s - self.heard_s) * last.speed, most_s)
        return max(last.plan_time + round(since_s * 1e6), self.first.plan_time)

    def predicted(self) -> dict[int, int]:
        """Bytes by bin, rounded so that they add up to the pass's volume.

        A stop does not change what was forecast. A replan hands the rest to the next play's pass.
        """
        last, bits = self.last, self.first.planned
        if last.reason and (last.reason != "stopped" or last.replanned):
            bits = {each.bin: each.volume for each in last.bins}
        ends = [bytes_after(last.earlier, each) for each in accumulate(bits.values())]
        return {at: end - start for at, start, end in zip(bits, [0, *ends], ends, strict=False)}

    def journal(self, bins: dict[int, int]) -> Journal:
        options = Start(vehicle=self.first.vehicle, transmission=self.transmission, resume=True)
        progress = Progress(vehicle=options.vehicle, transmission=options.transmission)
        ledger = Ledger(bin_from=_within(self.first, bins))
        return Journal(options=options, progress=progress, ledger=ledger)

    def final_report(self, journal: Journal | None) -> PassReport:
        progress = journal.progress if journal else None
        reason = ENDED_EARLY.get(progress.ending or "", progress.reason) if progress else None
        return self.own_report(journal, "closed", self.cancelled or reason)

    def own_report(
        self, journal: Journal | None, state: PassState, reason: str | None
    ) -> PassReport:
        """Of our own downlink alone."""
        actual = journal.ledger.bins if journal and journal.ledger else {}
        return self._report(actual, journal.progress.products if journal else 0, state, reason)

    def report(self, own: PassReport | None = None) -> PassReport:
        """Of all senders. `own` is that of our downlink, while it is at work."""
        own = own or self.sent or self.own_report(None, "closed", None)
        actual, state, reason = dict(self.brought.bins), own.state, own.reason
        for each in own.bins:
            actual[each.bin] = actual.get(each.bin, 0) + each.actual
        if state == "closed":
            if reason in ENDED_EARLY.values():
                state = "stopped"
            elif self.last.reason == "stopped":
                state = "stopped"
                reason = reason or (REPLANNED if self.last.replanned else PLAY_STOPPED)
            elif self.is_judged_later and not self.verdict:
                state = "open"
            elif self.verdict == "missed" and not self.has_data:
                state, reason = "missed", MISSED
        report = self._report(actual, own.products + self.brought.products, state, reason)
        report.files, report.telemetry = self.brought.files, joined(self.signals)
        report.commands = self.commands
        # The downlink may have been stopped before the pass's end was known.
        report.end = own.end
        return report

    def _report(
        self, actual: dict[int, int], products: int, state: PassState, reason: str | None
    ) -> PassReport:
        first, predicted = self.first, self.predicted()
        listed = {*range(min(first.bin_count or 1, LISTED_BINS)), *predicted, *actual}
        same = {"vehicle", "plan", "revision", "play", "activity", "name", "station", "live"}
        return PassReport(
            **first.model_dump(include=same),
            transmission=self.transmission,
            beg=first.plan_time,
            end=self.last.plan_time if self.last.reason else None,
            state=state,
            reason=reason,
            predicted=sum(predicted.values()),
            actual=sum(actual.values()),
            products=products,
            bins=[
                BinVolume(
                    bin=each,
                    name=first.bin_names.get(each, f"scBin{each}"),
                    predicted=predicted.get(each, 0),
                    actual=actual.get(each, 0),
                )
                for each in sorted(listed)
            ],
        )


class PassStore:
    def __init__(self, database: Database) -> None:
        self._passes, self.receipts = database["passes"], Receipts(database)

    async def open(
        self,
        event: Playback,
        now_s: float,
        bins: dict[int, int] | None = None,
        *,
        driven: bool = True,
        tentative: bool = False,
    ) -> None:
        """A `tentative` one is kept and shown only if something comes in it."""
        text = event.model_dump_json()
        fields = event.model_dump(include={"vehicle", "plan", "play", "t"})
        fields |= {"opened": now_s, "first": text, "last": text, "heard_s": now_s}
        fields |= {"open": True} if driven else {"driven": False}
        fields |= {"tentative": True} if tentative else {}
        fields |= {"bin_from": {str(key): at for key, at in _within(event, bins or {}).items()}}
        if is_watched(event):
            fields |= {"from": event.wall_time}
            fields |= dict.fromkeys(_agendas(event), round(now_s * 1e6))
        await self._passes.update_one(_key(event), {"$setOnInsert": fields}, upsert=True)

    async def hear(self, event: Playback, now_s: float) -> bool:
        """Save the event unless it is a repeat. Returns whether our downlink has the pass open."""
        is_newer = {"final": None} | ({} if event.reason else {"t": {"$lt": event.t}})
        new = {"t": event.t, "last": event.model_dump_json(), "final": event.reason}
        await self._passes.update_one(_key(event) | is_newer, {"$set": new | {"heard_s": now_s}})
        if event.reason:
            closed = {"to": event.wall_time} | dict.fromkeys(_agendas(event), round(now_s * 1e6))
            watched = {"from": {"$exists": True}, "to": None}
            await self._passes.update_one(_key(event) | watched, {"$set": closed})
        return bool(await self._passes.count_documents(_key(event) | {"open": True}))

    async def next(self, vehicle: int) -> Pass | None:
        found = await self._passes.find_one(
            {"vehicle": vehicle, "open": True}, sort=[("opened", 1)]
        )
        return found and parse_pass(found)

    async def get(self, vehicle: int, transmission: str) -> Pass | None:
        found = await self._passes.find_one({"_id": f"{vehicle}/{transmission}"})
        return found and parse_pass(found)

    async def cancel(self, vehicle: int, reason: str) -> bool:
        unsent = {"vehicle": vehicle, "open": True, "cancelled": None}
        found = await self._passes.update_many(unsent, {"$set": {"cancelled": reason}})
        return found.matched_count > 0

    async def close(self, closed: Pass, report: PassReport) -> None:
        """Our own downlink is done with it."""
        fields = {"report": report.model_dump_json()}
        fields |= {} if closed.is_judged_later else {"announced": gist(closed.report(report))}
        await self._passes.update_one(closed.key, {"$set": fields, "$unset": {"open": 1}})

    async def tally(self, of: Pass) -> None:
        """Count what other senders have brought down in it."""
        vehicle, (begin, end), before = of.first.vehicle, of.window, of.brought
        if of.is_watched:
            await self.receipts.claim(
                vehicle, of.transmission, begin, None if end == NEVER else end
            )
        of.brought = await self.receipts.brought(vehicle, of.transmission, of.bin_from)
        if of.brought != before:
            change = {"brought": of.brought.model_dump(mode="json"), "tentative": False}
            await self._passes.update_one(of.key, {"$set": change})

    async def unsettled(self, vehicle: int) -> list[Pass]:
        found = self._passes.find({"vehicle": vehicle, "look_at": {"$gte": 0}}).sort("opened")
        return [parse_pass(each) async for each in found]

    async def newest(self, wanted: ListPasses) -> list[Pass]:
        """The newest passes, oldest first."""
        query = wanted.model_dump(include={"vehicle", "plan", "play"}, exclude_none=True)
        query["tentative"] = {"$ne": True}
        if wanted.activity:
            query["_id"] = {"$regex": rf"\.({'|'.join(map(str, wanted.activity))})$"}
        found = self._passes.find(query).sort("opened", -1).skip(wanted.skip).limit(wanted.limit)
        return [parse_pass(each) for each in reversed(await found.to_list(None))]


def gist(report: PassReport) -> str:
    return f"{report.state}.{report.actual}"


def is_watched(started: Playback) -> bool:
    is_long = (started.lasts or 0) / started.speed >= LEAST_WATCHED_S
    return started.wall_time is not None and (started.live or is_long)


def _agendas(event: Playback) -> list[str]:
    return ["look_at", "command_at"] if event.live else ["look_at"]


def _within(started: Playback, bins: dict[int, int]) -> dict[int, int]:
    """If the plan has fewer bins than the vehicle, its last takes the rest."""
    count = started.bin_count
    return bins if count is None else {key: min(each, count - 1) for key, each in bins.items()}


def pause_notice(paused: Journal, of: Pass | None) -> Paused:
    at, progress = paused.paused_at or 0, paused.progress
    time, reason = of.plan_time(at / 1e6) if of else at, progress.reason or ""
    return Paused(
        vehicle=progress.vehicle, transmission=progress.transmission, time=time, reason=reason
    )


def transmission_of(event: Playback) -> str:
    return f"pass.{event.play}.{event.activity}"


def is_of_play(transmission: str, play: str) -> bool:
    return transmission.startswith(f"pass.{play}.")


def _key(event: Playback) -> Document:
    return {"_id": f"{event.vehicle}/{transmission_of(event)}"}


def parse_pass(document: Document) -> Pass:
    texts: dict[str, type[BaseModel]]
    texts = {"first": Playback, "last": Playback, "watch": Watch, "report": PassReport}
    parsed = {
        "sent" if key == "report" else key: model.model_validate_json(document[key])
        for key, model in texts.items()
        if key in document
    }
    commands = [e for key in ("open", "close") for e in document.get("commands", {}).get(key, ())]
    return Pass.model_validate(document | parsed | {"commands": commands})
