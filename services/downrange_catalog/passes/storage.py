"""The passes in the database. The plan's events open them, and the downlink closes them."""

from itertools import accumulate

from pydantic import BaseModel

from downrange.catalog_messages import Progress, Start
from downrange.pass_messages import BinVolume, ListPasses, PassReport, PassState, Paused
from downrange.plan_messages import Playback
from downrange_catalog.passes.allowance import Allowance, bytes_after
from downrange_catalog.passes.ledger import Ledger
from downrange_catalog.sender.state import Journal
from downrange_runtime.database import Database, Document

# A report always lists this many bins, and further ones only if they have a volume.
LISTED_BINS = 16
ENDED_EARLY = {"stopped": "The downlink was stopped.", "cleared": "The catalog was cleared."}


class Pass(BaseModel):
    first: Playback
    last: Playback
    heard_s: float
    cancelled: str | None = None

    @property
    def transmission(self) -> str:
        return transmission_of(self.first)

    def allowance(self) -> Allowance:
        return Allowance.of(self.last, self.heard_s, sum(self.predicted().values()))

    def plan_time(self, wall_s: float) -> int:
        """The plan's time at a time of the wall clock."""
        last = self.last
        most_s = last.ahead[-1][0] - last.t if last.ahead else 0
        since_s = min((wall_s - self.heard_s) * last.speed, most_s)
        return max(last.plan_time + round(since_s * 1e6), self.first.plan_time)

    def predicted(self) -> dict[int, int]:
        """Bytes by bin, rounded so that they add up to the pass's volume."""
        last = self.last
        bits = {each.bin: each.volume for each in last.bins} if last.reason else self.first.planned
        ends = [bytes_after(last.earlier, each) for each in accumulate(bits.values())]
        return {at: end - start for at, start, end in zip(bits, [0, *ends], ends, strict=False)}

    def journal(self, bins: dict[int, int]) -> Journal:
        """A new one. If the plan has fewer bins than the vehicle, its last takes the rest."""
        if (count := self.first.bin_count) is not None:
            bins = {priority: min(each, count - 1) for priority, each in bins.items()}
        options = Start(vehicle=self.first.vehicle, transmission=self.transmission, resume=True)
        progress = Progress(vehicle=options.vehicle, transmission=options.transmission)
        return Journal(options=options, progress=progress, ledger=Ledger(bin_from=bins))

    def final_report(self, journal: Journal | None) -> PassReport:
        progress = journal.progress if journal else None
        reason = ENDED_EARLY.get(progress.ending or "", progress.reason) if progress else None
        return self.report(journal, "closed", self.cancelled or reason)

    def report(self, journal: Journal | None, state: PassState, reason: str | None) -> PassReport:
        first, predicted = self.first, self.predicted()
        actual = journal.ledger.bins if journal and journal.ledger else {}
        listed = {*range(min(first.bin_count or 1, LISTED_BINS)), *predicted, *actual}
        return PassReport(
            **first.model_dump(include={"vehicle", "plan", "revision", "play", "activity", "name"}),
            transmission=self.transmission,
            beg=first.plan_time,
            end=self.last.plan_time if self.last.reason else None,
            state=state,
            reason=reason,
            predicted=sum(predicted.values()),
            actual=sum(actual.values()),
            products=journal.progress.products if journal else 0,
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
        self._passes = database["passes"]

    async def open(self, event: Playback, now_s: float) -> None:
        text = event.model_dump_json()
        fields = event.model_dump(include={"vehicle", "plan", "play", "t"})
        fields |= {"opened": now_s, "open": True, "first": text, "last": text, "heard_s": now_s}
        await self._passes.update_one(_key(event), {"$setOnInsert": fields}, upsert=True)

    async def hear(self, event: Playback, now_s: float) -> bool:
        """Save the event unless it is a repeat. Returns whether the pass is known and open."""
        is_newer = {"final": None} | ({} if event.reason else {"t": {"$lt": event.t}})
        new = {"t": event.t, "last": event.model_dump_json(), "final": event.reason}
        await self._passes.update_one(_key(event) | is_newer, {"$set": new | {"heard_s": now_s}})
        return bool(await self._passes.count_documents(_key(event) | {"open": True}))

    async def next(self, vehicle: int) -> Pass | None:
        found = await self._passes.find_one(
            {"vehicle": vehicle, "open": True}, sort=[("opened", 1)]
        )
        return found and _parse(found)

    async def cancel(self, vehicle: int, reason: str) -> bool:
        unsent = {"vehicle": vehicle, "open": True, "cancelled": None}
        found = await self._passes.update_many(unsent, {"$set": {"cancelled": reason}})
        return found.matched_count > 0

    async def close(self, closed: Pass, report: PassReport) -> None:
        change = {"$set": {"report": report.model_dump_json()}, "$unset": {"open": 1}}
        await self._passes.update_one(_key(closed.first), change)

    async def newest(self, wanted: ListPasses) -> list[Pass | PassReport]:
        """The newest passes, oldest first. For a closed pass, it gives the stored report."""
        query = wanted.model_dump(include={"vehicle", "plan", "play"}, exclude_none=True)
        found = await self._passes.find(query).sort("opened", -1).limit(wanted.limit).to_list(None)
        return [
            PassReport.model_validate_json(each["report"]) if "report" in each else _parse(each)
            for each in reversed(found)
        ]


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


def _parse(document: Document) -> Pass:
    event = {key: Playback.model_validate_json(document[key]) for key in ("first", "last")}
    return Pass.model_validate(document | event)
