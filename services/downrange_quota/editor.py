"""Runs the changes to the tree, one transaction at a time, and each request once.

Every such transaction first raises one revision. That orders them across replicas, so that no two
writers both see the last free bytes and no two moves make a cycle. Requests that gather in the
meantime share the next transaction. Size workers and the propagator do not take part in this.

A transaction also writes a journal entry, with its answers and its events. A repeated request is
answered from there, and events that a crash kept back are sent from there.
"""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from downrange.store_paths import split
from downrange_formats.times import now_us
from downrange_quota.storage import BATCH, Storage
from downrange_quota.transaction import TreeTransaction
from downrange_runtime import tracing
from downrange_runtime.database import Document, Session
from downrange_runtime.errors import RefusedError
from downrange_runtime.events import Event
from downrange_runtime.group_commit import GroupCommit
from downrange_runtime.tasks import run_together

SOURCE = "/downrange/quota"


@dataclass(frozen=True, slots=True)
class Job:
    apply: Callable[[TreeTransaction], Awaitable[Document]]
    """It must raise a refusal before it changes a node, because the other jobs still commit."""
    id: str | None = None
    paths: Sequence[str] = ()
    uris: Sequence[str] = ()
    upload: str | None = None
    shares: bool = False
    """Whether it can share a transaction: it never reads past the transaction's cache."""
    is_final: bool = True
    """Whether its success answers all later requests with its id. A refusal always does."""

    def weight(self) -> int:
        """A job that cannot share a transaction counts as a full one."""
        return max(1, len(self.paths), len(self.uris)) if self.shares else BATCH


class Editor:
    def __init__(
        self,
        storage: Storage,
        publish: Callable[[Event], Coroutine[Any, Any, None]],
        on_delta: Callable[[], None],
        on_sent: Callable[[], None],
    ) -> None:
        self._storage, self._publish, self._on_delta = storage, publish, on_delta
        self._on_sent = on_sent
        self._journal = storage.database["journal"]
        self._group = GroupCommit(self._commit, BATCH, weigh=Job.weight, retry_alone=True)
        self._sending = asyncio.Lock()
        self._sent: set[str] = set()
        self._is_behind = True

    async def do(self, job: Job) -> Document:
        [answer] = await self.do_all([job])
        if "error" in answer:
            raise RefusedError(answer["error"], code=answer["code"])
        return answer

    async def do_all(self, jobs: Iterable[Job]) -> list[Document]:
        """In order. A refusal is an answer with `error` and `code`."""
        return await asyncio.gather(*map(self._group.submit, jobs))

    async def _commit(self, jobs: list[Job]) -> list[Document]:
        async def work(session: Session) -> tuple[TreeTransaction, list[Document], Document]:
            await self._storage.database["control"].update_one(
                {"_id": "tree"}, {"$inc": {"revision": 1}}, session=session
            )
            txn = TreeTransaction(self._storage, session, now_us())
            answers, requests = await self._apply(txn, jobs)
            await txn.save()
            entry: Document = {"_id": uuid.uuid4().hex, "requests": requests, "events": txn.events}
            if requests or txn.events:
                entry["unsent" if txn.events else "sent"] = datetime.now(UTC)
                entry["trace"] = tracing.current()
                await self._journal.insert_one(entry, session=session)
            return txn, answers, entry

        async with self._sending:
            if self._is_behind:
                await self._send_unsent()
            self._is_behind = True
            txn, answers, entry = await self._storage.database.transaction(work)
            if txn.moves_sizes:
                self._on_delta()
            await self._send(entry)
            self._is_behind = False
        return answers

    async def _apply(
        self, txn: TreeTransaction, jobs: list[Job]
    ) -> tuple[list[Document], list[Document]]:
        known: dict[str | None, Document] = {}
        if ids := [job.id for job in jobs if job.id]:
            query = {"requests.id": {"$in": ids}}
            entries = self._journal.find(query, {"requests": 1}, session=txn.session)
            for entry in await entries.to_list(None):
                known |= {each["id"]: each["answer"] for each in entry["requests"]}
        await txn.load(
            [split(path) for job in jobs for path in job.paths],
            [uri for job in jobs for uri in job.uris],
            [job.upload for job in jobs if job.upload],
        )
        answers, requests = [], []
        for job in jobs:
            answer: dict[str, Any] | None = known.get(job.id)
            if answer is None:
                try:
                    answer = await job.apply(txn)
                except RefusedError as error:
                    answer = {"error": str(error), "code": error.code}
                if job.id and (job.is_final or "error" in answer):
                    known[job.id] = answer
                    requests.append({"id": job.id, "answer": answer})
            answers.append(answer)
        return answers, requests

    async def catch_up(self) -> None:
        """Send the events that another replica's crash has kept back."""
        # Younger entries have most likely been sent, and are just not yet marked as sent.
        async with self._sending:
            await self._send_unsent(timedelta(seconds=5))

    async def _send_unsent(self, age: timedelta = timedelta(0)) -> None:
        await self.mark_sent()
        query = {"unsent": {"$lte": datetime.now(UTC) - age}}
        async for entry in self._journal.find(query, sort=[("unsent", 1)]):
            await self._send(entry)

    async def _send(self, entry: Document) -> None:
        events = [
            Event(id=f"{entry['_id']}-{index}", source=SOURCE, type=kind, data=data)
            for index, (kind, data) in enumerate(entry["events"])
        ]
        if events:
            with tracing.following(entry.get("trace")):
                await run_together(*map(self._publish, events))
            self._sent.add(entry["_id"])
            self._on_sent()

    async def mark_sent(self) -> bool:
        """If we crash before this, the events are sent again, under the same ids."""
        if sent := list(self._sent):
            change = {"$unset": {"unsent": 1, "events": 1}, "$currentDate": {"sent": True}}
            await self._journal.update_many({"_id": {"$in": sent}}, change)
            self._sent.difference_update(sent)
        return False
