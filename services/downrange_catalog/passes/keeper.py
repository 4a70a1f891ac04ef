"""Follows what comes down in each pass from any sender, and gives the verdict after it."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from downrange.pass_messages import CreditPass, ListPasses, PassReport
from downrange_catalog.passes.hearing import Hearing
from downrange_catalog.passes.storage import NEVER, Pass, PassStore, Recording, gist, parse_pass
from downrange_catalog.sender.reporting import Emit
from downrange_formats.times import now_us
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import DownrangeError, RefusedError

_S = 10**6
_LOOK_US = 2 * _S
# While the services are behind, data may wait in their queues, and a miss is not yet certain.
_BACKLOG_US = 120 * _S
# A station may deliver from its spool long after, so a live pass is looked at again for so long.
_LATE_US = 3_600 * _S
_MOST_RECORDINGS = 100
_JUDGED = metrics.counter("live_passes", "Passes of live plays that have ended.", "state")


class Keeper:
    def __init__(
        self,
        database: Database,
        hearing: Hearing,
        emit: Emit,
        is_caught_up: Callable[[], Awaitable[bool]],
        grace_us: int,
    ) -> None:
        self._passes, self._store, self._hearing = database["passes"], PassStore(database), hearing
        self._emit, self._is_caught_up, self._grace_us = emit, is_caught_up, grace_us

    async def look(self, document: Document) -> int | None:
        of, now = parse_pass(document), now_us()
        end = of.window[1]
        is_over = now - self._grace_us >= end and not document.get("open")
        may_judge = is_over and (
            bool(of.verdict) or now - end > _BACKLOG_US or await self._has_all_come(of)
        )
        await self._store.tally(of)
        if not await self._listen(of, document, now):
            return now
        if not may_judge:
            left = end + self._grace_us - now
            return now + (left if 0 < left < _LOOK_US else _LOOK_US)
        if document.get("tentative") and not of.has_data:
            await self._passes.delete_one(of.key)
            return None
        await self._judge(of)
        return now + now - end if of.first.live and now - end < _LATE_US else None

    async def reports(
        self, request: ListPasses, own_report: Callable[[Pass], Awaitable[PassReport]]
    ) -> dict[str, Any]:
        for each in await self._store.unsettled(request.vehicle):
            await self._store.tally(each)
        reports = []
        for each in await self._store.newest(request):
            await self._check_gaps(each)
            own = await own_report(each) if each.driven and not each.sent else None
            reports.append(each.report(own).model_dump())
        wanted = request.unplanned
        if wanted is None:
            wanted = not (request.plan or request.play)
        if wanted and (unplanned := await self._store.receipts.unplanned(request.vehicle)):
            return {"passes": reports, "unplanned": [each.model_dump() for each in unplanned]}
        return {"passes": reports}

    async def credit(self, request: CreditPass) -> PassReport:
        vehicle, now = request.vehicle, now_us()
        if not (of := await self._store.get(vehicle, request.transmission)):
            raise RefusedError(
                f"Vehicle {vehicle} has no pass {request.transmission}.", code="not_found"
            )
        if len(of.recordings.keys() | {request.recording}) > _MOST_RECORDINGS:
            cause = f"A pass may have {_MOST_RECORDINGS} recordings at most."
            raise RefusedError(cause, code="too_large")
        since = now - request.took - _S
        recording = Recording(signal=request.telemetry, imported=(since, now))
        of.recordings[request.recording] = recording
        change = {f"recordings.{request.recording}": recording.model_dump(), "gaps_checked": -1}
        await self._passes.update_one(of.key, {"$set": change})
        # The passes that were open meanwhile have taken the recording for their own.
        meanwhile = {"vehicle": vehicle, "from": {"$lte": now}, "to": {"$not": {"$lt": since}}}
        again = {"$push": {"imports": [since, now]}, "$set": {"look_at": now, "recount": True}}
        await self._passes.update_many(meanwhile, again)
        receipts = self._store.receipts
        for name in await receipts.credit(vehicle, of.transmission, request.files, since):
            if loser := await self._store.get(vehicle, name):
                await self._store.tally(loser)
        await self._store.tally(of)
        if of.verdict or (of.sent and not of.is_judged_later):
            await self._judge(of)
        return of.report()

    async def _has_all_come(self, of: Pass) -> bool:
        with suppress(DownrangeError):
            return not of.is_judged_later or await self._is_caught_up()
        return False

    async def _listen(self, of: Pass, document: Document, now: int) -> bool:
        """Whether it has heard all that is logged."""
        vehicle, watch, hearing = of.first.vehicle, of.watch, self._hearing
        if not of.verdict and now - of.window[1] < 2 * self._grace_us + _LOOK_US:
            await hearing.count_frames(watch, vehicle, of.window[0], now)
        if document.get("recount"):
            watch = of.watch = watch.anew(of.window[0])
        imports = document.get("imports", [])
        is_all = await hearing.advance(watch, vehicle, of.window, imports, now)
        if not watch.signal.packets:
            await hearing.note_samples(watch, vehicle, of.window)
        change = {"watch": watch.model_dump_json(), "gaps_checked": -1, "recount": False}
        change |= {"tentative": False} if of.has_data else {}
        # A recording that was credited meanwhile makes this look void.
        await self._passes.update_one(of.key | {"imports": imports or None}, {"$set": change})
        return is_all

    async def _check_gaps(self, of: Pass) -> None:
        gaps = [gap for signal in of.signals for gap in signal.gaps]
        if of.window[1] == NEVER or all(gap.filled or gap.recovered is None for gap in gaps):
            return
        newest = await self._hearing.newest_number(of.first.vehicle)
        if await self._hearing.check_gaps(of.first.vehicle, gaps, of.gaps_checked) and of.verdict:
            change: Document
            change = {f"recordings.{key}": e.model_dump() for key, e in of.recordings.items()}
            change |= {"watch": of.watch.model_dump_json(), "gaps_checked": newest}
            await self._passes.update_one(of.key | {"look_at": None}, {"$set": change})

    async def _judge(self, of: Pass) -> None:
        """Announce it, and again whenever late data has changed it."""
        of.verdict = "missed" if await self._is_missed(of) else "closed"
        report, name = of.report(), of.transmission
        # The downlink has announced its own rehearsals.
        if not of.announced and of.is_judged_later:
            await self._emit("catalog.pass_closed", report, name)
            if report.state == "missed":
                await self._emit("catalog.pass_missed", report, f"{name}.missed")
            if report.live:
                _JUDGED.labels(report.state).inc()
        elif gist(report) != of.announced:
            await self._emit("catalog.pass_closed", report, f"{name}.{gist(report)}")
        change = {"verdict": of.verdict, "announced": gist(report)}
        await self._passes.update_one(of.key, {"$set": change})

    async def _is_missed(self, of: Pass) -> bool:
        if of.has_data or not of.first.live or of.last.reason == "stopped":
            return False
        if of.first.joined is None:
            return True
        vehicle, (joined, _) = of.first.vehicle, of.window
        began = joined - round(of.first.joined * 1e6)
        before = {"vehicle": vehicle, "from": {"$lt": joined}, "to": {"$gt": began}}
        if any([parse_pass(each).has_data async for each in self._passes.find(before)]):
            return False
        return not await self._store.receipts.any_between(vehicle, began, joined)
