"""The planner's commands."""

import asyncio
from collections.abc import Callable

from downrange.commands.planner import UploadedPart
from downrange.plan_messages import PlayPlan, StopPlay, SubmitPlan, UploadPart
from downrange_formats.plans import answers
from downrange_planner.downlink import Downlink
from downrange_planner.player import Player
from downrange_planner.storage import PlanWriter
from downrange_plans.plan_store import PlanReader, play_status
from downrange_plans.workers import PlanWorkers
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.service import COMMAND_WORKERS

# The other half of the workers stays free for `health`, `play` and `stop`.
MOST_SUBMITS = COMMAND_WORKERS // 2
STOP_WAIT_S = 15
NO_CATALOG = "The catalog did not answer, so this revision starts with no products on board."


class Handlers:
    def __init__(
        self,
        reader: PlanReader,
        writer: PlanWriter,
        workers: PlanWorkers,
        player: Player,
        downlink: Downlink,
        now_us: Callable[[], int],
    ) -> None:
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
                pending = await self._downlink.pending(request.vehicle)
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
        submitted, cues = revision["options"].get("pending", []), None
        if (pending := await self._downlink.pending(request.vehicle)) is None:
            pending = submitted
        if pending != submitted:
            source = answers.Source(await self._reader.part(revision, "file"), revision["options"])
            cues = await self._workers.run(answers.cues, source, pending)
        answer = await self._writer.start_play(request, pending, cues)
        self._player.wake()
        return answer

    async def stop(self, request: StopPlay) -> Document:
        """Answers once the open pass is closed. With nothing playing, the latest play."""
        latest = await self._reader.play(request.vehicle)
        if latest["active"] and request.name in (None, latest["name"]):
            await self._downlink.hold(request.vehicle, latest["_id"])
        identity = await self._writer.ask_to_stop(request)
        self._player.wake()
        deadline = self._now_us() + STOP_WAIT_S * 10**6
        play = await self._reader.play(request.vehicle, identity)
        while identity and play["active"] and self._now_us() < deadline:
            await asyncio.sleep(0.05)
            play = await self._reader.play(request.vehicle, identity)
        return play_status(play, self._now_us())
