"""The quota service, put together."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from pymongo.errors import DuplicateKeyError

from downrange import store_messages as m
from downrange.commands import quota as commands
from downrange_files import layout
from downrange_formats.times import now_us
from downrange_quota import announcements, changes, copying, writes
from downrange_quota.chores import Chore
from downrange_quota.editor import Editor
from downrange_quota.settings import QuotaSettings
from downrange_quota.sizes import SizeWorker, propagate
from downrange_quota.storage import BATCH, Storage
from downrange_quota.validator import Validation
from downrange_runtime.consumer import Consumer, Outcome
from downrange_runtime.database import Document
from downrange_runtime.errors import DownrangeError, UnavailableError
from downrange_runtime.events import publish_event
from downrange_runtime.logs import get_logger
from downrange_runtime.markers import answering_markers, catch_up
from downrange_runtime.outages import patiently
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import EVENTS, Message, Queue

# Whichever replica the broker gives these messages to is the propagator. The others stand by.
PROPAGATE = Queue("downrange.quota.propagate", single_active=True)
NEW_ARTIFACTS = Queue("", EVENTS, ("artifact.recorded",))
# Under a stream of writes, this pause lets one transaction do the work of many.
REST_S = 1
MAKE_ROOM_EVERY_S = 20

log = get_logger(__name__)


async def serve(service: Service) -> None:
    database = service.database(layout.TREE_DATABASE)
    files = database.sibling(service.settings.database_prefix + layout.FILES_DATABASE)
    storage = Storage(database, files)
    await service.wait_for(lambda: service.bus.declare(announcements.QUEUE, PROPAGATE))
    await service.wait_for(storage.prepare)
    await QuotaService(service, storage, service.settings.section(QuotaSettings)).run()


class QuotaService:
    def __init__(self, service: Service, storage: Storage, settings: QuotaSettings) -> None:
        self._service, self._storage, self._settings = service, storage, settings
        self._requester = Requester(service.bus)
        service.closing.push_async_callback(self._requester.close)
        poll_s = settings.poll_interval / 1e6
        self._deltas = Chore("deltas", self._call_propagator, poll_s, REST_S)
        self._trash = Chore("trash", self._purge, poll_s)
        self._workers = [
            Chore("sizes", partial(self._harvest, SizeWorker(storage, *buckets)), poll_s, REST_S)
            for index, buckets in enumerate(layout.bucket_ranges(settings.size_workers))
            if settings.own_workers is None or index in settings.own_workers
        ]
        self._timed = [
            Chore("tidy", self._tidy, poll_s),
            Chore("bytes", partial(storage.blobs.sweep, service.disk), poll_s),
            Chore("room", self._make_room, MAKE_ROOM_EVERY_S),
            Chore("validation", self._validate_if_due, poll_s),
        ]
        self._marks = Chore("marks", lambda: self._editor.mark_sent(), poll_s, REST_S)
        publish = partial(publish_event, service.bus)
        self._editor: Editor = Editor(storage, publish, self._deltas.wake, self._marks.wake)
        self._validating = asyncio.Lock()

    async def run(self) -> None:
        service, settings, do = self._service, self._settings, self._editor.do
        on = service.handle
        on(commands.RESERVE, lambda r: do(writes.reserve(r, settings.reservation_timeout)))
        on(commands.COMMIT, self._commit)
        on(commands.RELEASE, lambda r: do(writes.release(r)))
        on(commands.ANNOUNCE, lambda r: do(writes.announce(r)))
        on(commands.MKDIR, lambda r: do(changes.make_container(r)))
        on(commands.LINK, lambda r: do(changes.make_link(r)))
        on(commands.SET, lambda r: do(changes.set_quota(r, settings.warn_percent)))
        on(commands.DELETE, self._delete)
        on(commands.MOVE, self._move)
        on(commands.COPY, partial(copying.copy, self._storage, self._editor))
        on(commands.SETTLE, self._settle)
        on(commands.VALIDATE, self._validate)
        service.measure(
            "outstanding_deltas",
            "Containers whose change of size has yet to reach their parent.",
            partial(self._storage.nodes.count_documents, layout.HAS_DELTA),
        )
        service.measure(
            "unharvested_artifacts",
            "Artifacts whose size has yet to reach their container.",
            partial(self._storage.artifacts.records.count_documents, layout.UNHARVESTED),
        )
        record = answering_markers(partial(announcements.record_all, self._editor))
        await run_together(
            *(each.run() for each in (*self._workers, *self._timed)),
            *(each.run() for each in (self._deltas, self._trash, self._marks)),
            patiently(self._listen_for_artifacts),
            Consumer(
                service.bus, announcements.QUEUE, record, BATCH, 4 * 2**20, disk=service.disk
            ).run(),
            Consumer(service.bus, PROPAGATE, self._propagate, 4, 2**20).run(),
            service.answer_commands(),
        )

    async def _listen_for_artifacts(self) -> None:
        async with self._service.bus.subscribe(NEW_ARTIFACTS, BATCH) as inbox:
            while True:
                for worker in self._workers:
                    worker.wake()
                for delivery in await inbox.take(BATCH, 2**20):
                    await delivery.ack()

    async def _harvest(self, worker: SizeWorker) -> bool:
        if count := await worker.harvest():
            self._deltas.wake()
        return count == BATCH

    async def _call_propagator(self) -> bool:
        if not await self._storage.nodes.find_one(layout.HAS_DELTA, {"_id": 1}):
            return False
        # Waiting for the answer keeps this replica from piling up calls.
        call = Message(PROPAGATE.name, b"{}")
        return bool((await self._requester.request("", call, "quota", timeout_s=60))["more"])

    async def _propagate(self, calls: list[Message]) -> list[Outcome]:
        moved = await propagate(self._storage)
        return [{"more": moved >= BATCH}] * len(calls)

    async def _purge(self) -> bool:
        if not await self._storage.nodes.find_one({"parent": layout.TRASH}, {"_id": 1}):
            return False
        await self._editor.do(changes.purge())
        return True

    async def _tidy(self) -> bool:
        overdue = {"expires": {"$lte": now_us()}}
        if await self._storage.database["reservations"].find_one(overdue):
            await self._editor.do(writes.expire_reservations())
        if await self._storage.nodes.find_one({"parent": layout.STAGING} | overdue):
            await self._editor.do(copying.discard_staged())
        await self._editor.catch_up()
        return False

    async def _make_room(self) -> bool:
        """Compact, so that deleting files really frees a full disk."""
        if (space := await self._service.disk.space()) and space.room < space.reserve:
            try:
                await self._storage.blobs.compact()
            except DownrangeError as error:
                # Compacting needs a privilege of its own, and does not work through mongos.
                log.warning("compaction_failed", cause=str(error))
        return False

    async def _commit(self, request: m.Commit) -> commands.Committed:
        return {"answers": await self._editor.do_all(map(writes.commit, request.uploads))}

    async def _delete(self, request: m.Delete) -> Document:
        answer = await self._editor.do(changes.delete(request))
        if answer.get("kind") == layout.CONTAINER:
            self._trash.wake()
        return answer

    async def _move(self, request: m.Move) -> Document:
        await changes.check_reach(self._storage, request)
        return await self._editor.do(changes.move(request))

    async def _settle(self, request: m.Settle) -> commands.SettledSizes:
        deadline = time.monotonic() + request.wait_s
        wait_s = max(request.wait_s, 1)
        try:
            await catch_up(self._requester, announcements.QUEUE, "quota", wait_s)
        except UnavailableError:
            return {"settled": False}
        pause_s = 0.01
        while not await self._storage.is_settled():
            if time.monotonic() > deadline:
                return {"settled": False}
            for chore in *self._workers, self._deltas, self._trash:
                chore.hurry()
            await asyncio.sleep(pause_s := min(1.5 * pause_s, 0.25))
        return {"settled": True}

    async def _validate(self, request: m.Validate) -> m.Report:
        async with self._validating:
            report = await Validation(self._storage, self._editor, repair=request.repair).run()
        if report.repaired:
            await self._settle(m.Settle())
        if report.found:
            log.warning("discrepancies_found", found=report.found, repaired=report.repaired)
        brief = report.model_copy(update={"discrepancies": report.discrepancies[:100]})
        await self._service.emit("quota.validated", brief)
        return report

    async def _validate_if_due(self) -> bool:
        if not (every := self._settings.validate_every):
            return False
        control, now = self._storage.database["control"], now_us()
        last = await control.find_one({"_id": "validation"})
        if not last:
            with suppress(DuplicateKeyError):
                await control.insert_one({"_id": "validation", "began": now})
        elif now >= last["began"] + every:
            # The replica that succeeds in updating the time runs the validation.
            claim = await control.update_one(last, {"$set": {"began": now}})
            if claim.modified_count:
                request = m.Validate(repair=self._settings.repair)
                await self._service.wait_for(lambda: self._validate(request))
        return False
