"""Stores checked files concurrently, with the same result as one after another."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath

from downrange.commands import quota
from downrange.store_messages import StoredFile
from downrange.store_paths import split
from downrange_catalog.receiver.checking import Spool
from downrange_files import Files
from downrange_files.layout import CONTAINER, DATA
from downrange_files.tree import Tree, View
from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import MAX_PATH_BYTES, add_checksum, shorten
from downrange_runtime.commands import Caller
from downrange_runtime.consumer import as_refusal
from downrange_runtime.errors import RefusedError
from downrange_runtime.tasks import run_together

QUOTA_EXCEEDED = "quota_exceeded"
_TAG_DIGITS = 12
_MOST_FOLDERS = 32


@dataclass(slots=True)
class Arrival:
    vehicle: int
    file: str
    spool: Spool
    sender: str | None
    """Once a quota refuses one of a sender's files, its later ones are refused too."""
    folders: list[str] | None = None
    """Those of its destination, unless it is a product."""
    path: str = ""
    is_new: bool = True
    refusal: RefusedError | None = None


class Storer:
    def __init__(self, files: Files, tree: Tree, quota: Caller) -> None:
        self._files, self._tree, self._quota = files, tree, quota
        self._refused: dict[int, tuple[str, RefusedError]] = {}

    @contextmanager
    def trying(self) -> Iterator[None]:
        """Forget a failed batch's refusals, or its retry would refuse the earlier files too."""
        before = dict(self._refused)
        try:
            yield
        except BaseException:
            self._refused = before
            raise

    async def has(self, path: str, sha256: str | None) -> bool:
        found = await self._files.stat(path)
        return found is not None and found.sha256 == sha256

    async def checksum_of(
        self, path: str, size: int | None, begin: int, end: int
    ) -> tuple[StoredFile, int] | None:
        """The stored file of this size, if there is one, and the CFDP checksum of a range of it."""
        with suppress(RefusedError, FormatError):
            stored, blocks = await self._files.get(path)
            async with aclosing(blocks):
                checksum = at = 0
                while stored.size == size and at < end:
                    block, skipped = await anext(blocks), max(0, begin - at)
                    checksum = add_checksum(checksum, at + skipped, block[skipped : end - at])
                    at += len(block)
            return (stored, checksum) if stored.size == size else None
        return None

    async def store(self, arrivals: Sequence[Arrival]) -> None:
        """Sets each arrival's `path` or `refusal`."""
        wave: list[Arrival] = []
        for arrival in arrivals:
            # An ordinary file may also have the name of another's folder.
            own = {arrival.file, *(arrival.folders or ())}
            same = (each for each in wave if each.vehicle == arrival.vehicle)
            if any(each.file in own or arrival.file in (each.folders or ()) for each in same):
                await self._store_together(wave)
                wave = []
            wave.append(arrival)
        await self._store_together(wave)

    async def _store_together(self, wave: list[Arrival]) -> None:
        # Most names are not taken, and one query finds that out for all of them.
        view = self._tree.view()
        await view.load(split(store_path(each.vehicle, each.file, each.folders)) for each in wave)
        for each in wave:
            await self._unless_refused(each, partial(self._choose_path, view))
        new = [each for each in wave if each.is_new and not each.refusal]
        for vehicle in dict.fromkeys(each.vehicle for each in new):
            group = [each for each in new if each.vehicle == vehicle]
            if len(group) > 1 and await self._has_room(group):
                await run_together(*(self._unless_refused(each, self._put) for each in group))
            else:
                # Store in order, so that the room that is left goes to the most important files.
                for each in group:
                    await self._unless_refused(each, self._put)

    async def _has_room(self, group: list[Arrival]) -> bool:
        try:
            await self._files.check_room(group[0].path, sum(each.spool.size for each in group))
        except RefusedError:
            return False
        return True

    async def _unless_refused(
        self, arrival: Arrival, step: Callable[[Arrival], Awaitable[None]]
    ) -> None:
        sender, refusal = self._refused.get(arrival.vehicle, ("", None))
        if sender == arrival.sender:
            arrival.refusal = refusal
            return
        try:
            await step(arrival)
        except (RefusedError, FormatError) as error:
            arrival.refusal = as_refusal(error)
            if arrival.sender and arrival.refusal.code == QUOTA_EXCEEDED:
                self._refused[arrival.vehicle] = arrival.sender, arrival.refusal

    async def _put(self, arrival: Arrival) -> None:
        async def chunks() -> AsyncIterator[bytes]:
            for block in arrival.spool.blocks():
                yield block

        if arrival.folders is not None and (old := await self._files.stat(arrival.path)):
            await self._files.check_room(_beside(old), arrival.spool.size)
            await self._set_aside(old)
        await self._files.put(arrival.path, chunks(), size=arrival.spool.size)

    async def _set_aside(self, old: StoredFile) -> None:
        """A file's name leads to its latest version, and the earlier ones stay beside it."""
        if not await self.has(_beside(old), old.sha256):
            await self._quota.ask(quota.MOVE, **{"from": old.path, "to": _beside(old)})

    async def _choose_path(self, view: View, arrival: Arrival) -> None:
        names = arrival.file, tagged(arrival.file, arrival.spool.sha256)
        # An ordinary file goes to the top if something else stands where it should go.
        places = arrival.folders, arrival.folders and []
        for name, folders in zip(names, places, strict=True):
            arrival.path = store_path(arrival.vehicle, name, folders)
            chain = await view.walk(parts := split(arrival.path))
            is_free = len(chain) <= len(parts)
            if is_free and (not chain or chain[-1]["kind"] == CONTAINER):
                return
            # A link could lead out of the vehicle's folder.
            if folders is not None and (is_free or chain[-1]["kind"] != DATA):
                continue
            found = await self._files.stat(arrival.path)
            if found is None or found.sha256 == arrival.spool.sha256:
                arrival.is_new = found is None
                return
            if folders is not None:
                return


def store_path(vehicle: int, name: str, folders: Sequence[str] | None = None) -> str:
    """Of a product, or with `folders`, of an ordinary file."""
    if folders is None:
        return f"/vehicles/{vehicle}/products/{name}"
    return "/".join([f"/vehicles/{vehicle}/files", *folders[:_MOST_FOLDERS], name])


def _beside(file: StoredFile) -> str:
    folder, _, name = file.path.rpartition("/")
    return f"{folder}/{tagged(name, file.sha256 or '')}"


def tagged(file: str, sha256: str) -> str:
    """The name under which to store a file if another has its name."""
    suffix = shorten(PurePosixPath(file).suffix, 20)
    tail = f"~{sha256[:_TAG_DIGITS]}{suffix}"
    return shorten(file.removesuffix(suffix), MAX_PATH_BYTES - len(tail.encode())) + tail
