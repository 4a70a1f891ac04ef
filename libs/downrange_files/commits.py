"""The last step of uploads. Those that end at about the same time share their round trips."""

from dataclasses import dataclass

from downrange.commands import quota
from downrange.store_messages import Commit, StoredFile, Written
from downrange_files.blobs import Blobs
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.group_commit import GroupCommit
from downrange_runtime.requests import Requester

_MOST_UPLOADS = 100


@dataclass(frozen=True, slots=True)
class Ending:
    upload: Written
    written: int
    rest: bytes
    sha256: str

    @property
    def length(self) -> int:
        return self.written + len(self.rest)


class Commits:
    def __init__(self, blobs: Blobs, requester: Requester) -> None:
        self._blobs, self._requester = blobs, requester
        # Callers that were answered together come back together, so a short wait gathers them.
        self._group = GroupCommit(self._send, _MOST_UPLOADS, linger_s=0.001)

    async def commit(self, ending: Ending) -> StoredFile:
        answer = await self._group.submit(ending)
        if "error" in answer:
            raise RefusedError(answer["error"], code=answer["code"])
        return StoredFile.model_validate(answer)

    async def _send(self, batch: list[Ending]) -> list[Document]:
        await self._blobs.describe((each.upload.id, each.length, each.sha256) for each in batch)
        await self._blobs.write((each.upload.id, each.written, each.rest) for each in batch)
        request = Commit(uploads=[each.upload for each in batch])
        return list((await self._requester.send(quota.COMMIT, request))["answers"])
