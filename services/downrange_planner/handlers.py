"""The planner's commands."""

import asyncio
import gzip
from collections.abc import Callable
from dataclasses import asdict

from downrange.commands.planner import UploadedPart
from downrange.plan_messages import PlayPlan, Replan, StopPlay, SubmitPlan, UploadPart
from downrange_formats.errors import quote
from downrange_formats.plans import answers
from downrange_formats.times import format_time
from downrange_planner.downlink import Downlink
from downrange_planner.player import Player
from downrange_planner.promises import Promises
from downrange_planner.script import Script
from downrange_planner.storage import PlanWriter, not_live
from downrange_plans.forecasting import present_of
from downrange_plans.plan_store import PlanReader, play_status
from downrange_plans.workers import PlanWorkers
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.service import COMMAND_WORKERS

# The other half of the workers stays free for `health`, `play` and `stop`.
MOST_SUBMITS = COMMAND_WORKERS // 2
STOP_WAIT_S = 15
NO_CATALOG = "The catalog did not answer, so this revision starts with no products on board."
UNKNOWN = (
    "Nothing says what the vehicle has pending, so the play goes by the plan's own figures. "
    "`downrange catalog build` or `catalog load` would tell it."
)
NO_DOWNLINK = (
    "The vehicle's catalog is not built, so the passes send nothing from here. "
    "Use `downrange catalog build` first."
)
NOT_FOLLOWING = "The vehicle's settings have `follow_plans: false`, so the passes send nothing."


class Handlers:
    def __init__(
        self,
        reader: PlanReader,
        writer: PlanWriter,
        workers: PlanWorkers,
        player: Player,
        downlink: Downlink,
        now_us: Callable[[], int],
        promises: Promises,
    ) -> None:
        self._promises = promises
        self._reader, self._writer, self._workers = reader, writer, workers
        self._player, self._downlink, self._now_us = player, downlink, now_us
        self._submits = asyncio.Semaphore(MOST_SUBMITS)

    async def upload(self, request: UploadPart) -> UploadedPart:
        await self._writer.write_chunk(request.id, "upload", request.index, request.data)
        return {"id": request.id, "index": request.index}

    async def submit(self, request: SubmitPlan) -> Document:
        if self._submits.locked():
            raise RefusedError("The planner is busy with other plans: send it again.", code="busy")
        async with self._submits:
            if answer := await self._writer.answer("submit", request.id):
                return answer
            warnings = []
            if request.options.pending is None:
                backlog = await self._downlink.backlog(request.vehicle)
                pending = backlog and list(map(float, backlog.pending))
                warnings += [NO_CATALOG] if pending is None else []
                options = request.options.model_copy(update={"pending": pending})
                request = request.model_copy(update={"options": options})
            source = answers.Source(await self._file(request), request.options.stored())
            found, parts = await self._workers.run(answers.revision, source)
            answer = await self._writer.add_revision(request, found, parts)
            if request.parts:
                await self._writer.drop_upload(request.id)
            return answer | ({"warnings": warnings} if warnings else {})

    async def _file(self, request: SubmitPlan) -> bytes:
        if request.file is not None:
            return request.file
        parts = await self._reader.chunks(request.id, "upload")
        if len(parts) != request.parts:
            raise RefusedError(
                f"The upload has {len(parts)} parts, not {request.parts}: send each with "
                "planner.upload first, under the id of the submit.",
                code="invalid",
            )
        return b"".join(parts)

    async def play(self, request: PlayPlan) -> Document:
        """A play starts from what is on board now, which may have changed since the submit."""
        if answer := await self._writer.answer("play", request.id):
            return answer
        revision = await self._reader.revision(request.vehicle, request.name, request.revision)
        request = request.model_copy(update={"revision": revision["revision"]})
        own, cues, warnings = await self._prepare(revision, request.live)
        answer = await self._writer.start_play(request, own, cues)
        self._player.wake()
        if request.live:
            await self._promises.add(request.vehicle, request.name, revision["revision"])
        return answer | ({"warnings": warnings} if warnings else {})

    async def replan(self, request: Replan) -> Document:
        """Answers once the new play has taken over."""
        warnings: list[str] = []
        if not (asked := await self._writer.answer("replan", request.id)):
            old = await self._reader.play(request.vehicle)
            if not (old["active"] and old.get("live")):
                raise not_live(request.vehicle)
            name = request.name or old["name"]
            revision = await self._reader.revision(request.vehicle, name, request.revision)
            own, cues, warnings = await self._prepare(revision, live=True)
            own["joins"] = await asyncio.to_thread(
                lambda: Script(gzip.decompress(cues or b"")).joins
            )
            await self._downlink.hold(request.vehicle, old["_id"])
            asked = await self._writer.ask_to_replan(request, revision, own, cues)
        self._player.wake()
        await self._until_ended(request.vehicle, asked["old"])
        play = await self._reader.play(request.vehicle)
        if play["active"]:
            await self._promises.add(request.vehicle, play["name"], play["revision"])
        return play_status(play, self._now_us()) | ({"warnings": warnings} if warnings else {})

    async def _prepare(
        self, revision: Document, live: bool
    ) -> tuple[Document, bytes | None, list[str]]:
        """What a play starts from, its cues if they differ from the revision's, and warnings."""
        start, submitted = revision["plan"]["start"], revision["options"].get("pending", [])
        if live and (end := start + round(revision["plan"]["duration"] * 1e6)) <= self._now_us():
            raise RefusedError(
                f"The plan {quote(revision['name'])} ended at {format_time(end)}, so it cannot be "
                "played live. Submit it with a later `start`.",
                code="invalid",
            )
        backlog, warnings = await self._downlink.backlog(revision["vehicle"]), []
        if backlog and not backlog.built:
            warnings.append(UNKNOWN if live else NO_DOWNLINK)
        elif backlog and not backlog.follows_plans:
            warnings.append(NOT_FOLLOWING)
        own: Document = {"pending": list(map(float, backlog.pending)) if backlog else submitted}
        origin = own["pending"]
        if live and (now := self._now_us()) > start:
            origin = present_of(start, backlog, now)
            own["present"] = asdict(origin)
        elif origin == submitted:
            return own, None, warnings
        source = answers.Source(await self._reader.part(revision, "file"), revision["options"])
        return own, await self._workers.run(answers.cues, source, origin), warnings

    async def stop(self, request: StopPlay) -> Document:
        """Answers once the open pass is closed. With nothing playing, the latest play."""
        latest = await self._reader.play(request.vehicle)
        if latest["active"] and request.name in (None, latest["name"]):
            await self._downlink.hold(request.vehicle, latest["_id"])
        identity = await self._writer.ask_to_stop(request)
        self._player.wake()
        if identity:
            await self._until_ended(request.vehicle, identity)
        return play_status(await self._reader.play(request.vehicle, identity), self._now_us())

    async def _until_ended(self, vehicle: int, play: str) -> None:
        deadline = self._now_us() + STOP_WAIT_S * 10**6
        while (await self._reader.play(vehicle, play))["active"] and self._now_us() < deadline:
            await asyncio.sleep(0.05)
