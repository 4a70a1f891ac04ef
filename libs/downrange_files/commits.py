"""The last step of uploads. Those that end at about one time share their round trips."""

import asyncio
from collections import deque
from dataclasses import dataclass, field

from downrange.store_messages import Commit, StoredFile, Written
from downrange_files.blobs import Blobs
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester

_MOST_UPLOADS = 100


@dataclass(frozen=True, slots=True)
class Ending:
    upload: Written
    written: int
    rest: bytes
    sha256: str
    answer: asyncio.Future[Document] = field(default_factory=asyncio.Future)

    @property
    def length(self) -> int:
        return self.written + len(self.rest)


class Commits:
    def __init__(self, blobs: Blobs, requester: Requester) -> None:
        self._blobs, self._requester = blobs, requester
        self._waiting: deque[Ending] = deque()
        self._working: asyncio.Task[None] | None = None

    async def commit(self, ending: Ending) -> StoredFile:
        self._waiting.append(ending)
        if not self._working or self._working.done():
            self._working = asyncio.create_task(self._work())
        answer = await ending.answer
        if "error" in answer:
            raise RefusedError(answer["error"], code=answer["code"])
        return StoredFile.model_validate(answer)

    async def _work(self) -> None:
        while self._waiting:
            # Callers that were answered together come back together.
            await asyncio.sleep(0.001)
            taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), _MOST_UPLOADS))]
            batch = [each for each in taken if not each.answer.cancelled()]
            try:
                answers = await self._send(batch) if batch else []
            except Exception as error:
                # Those behind would each wait for the same outage in turn.
                batch += self._waiting
                self._waiting.clear()
                for each in batch:
                    if not each.answer.done():
                        each.answer.set_exception(error)
            else:
                for each, answer in zip(batch, answers, strict=True):
                    if not each.answer.done():
                        each.answer.set_result(answer)

    async def _send(self, batch: list[Ending]) -> list[Document]:
        await self._blobs.describe((each.upload.id, each.length, each.sha256) for each in batch)
        await self._blobs.write((each.upload.id, each.written, each.rest) for each in batch)
        request = Commit(uploads=[each.upload for each in batch])
        return list((await self._requester.command("quota.commit", request))["answers"])
