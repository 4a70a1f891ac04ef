"""Stores checked products concurrently, with the same result as one after another."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath

from downrange.store_paths import split
from downrange_catalog.receiver.checking import Spool
from downrange_files import Files
from downrange_files.layout import CONTAINER
from downrange_files.tree import Tree, View
from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import MAX_PATH_BYTES, shorten
from downrange_runtime.consumer import as_refusal
from downrange_runtime.errors import RefusedError
from downrange_runtime.tasks import run_together

QUOTA_EXCEEDED = "quota_exceeded"
_TAG_DIGITS = 12


@dataclass(slots=True)
class Arrival:
    vehicle: int
    file: str
    spool: Spool
    sender: str | None
    """Once a quota refuses one of a sender's files, its later ones are refused too."""
    path: str = ""
    is_new: bool = True
    refusal: RefusedError | None = None


class Storer:
    def __init__(self, files: Files, tree: Tree) -> None:
        self._files, self._tree = files, tree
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

    async def store(self, arrivals: Sequence[Arrival]) -> None:
        """Sets each arrival's `path` or `refusal`."""
        wave: list[Arrival] = []
        for arrival in arrivals:
            if any((each.vehicle, each.file) == (arrival.vehicle, arrival.file) for each in wave):
                await self._store_together(wave)
                wave = []
            wave.append(arrival)
        await self._store_together(wave)

    async def _store_together(self, wave: list[Arrival]) -> None:
        # Most names are not taken, and one query finds that out for all of them.
        view = self._tree.view()
        await view.load(split(store_path(each.vehicle, each.file)) for each in wave)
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

        await self._files.put(arrival.path, chunks(), size=arrival.spool.size)

    async def _choose_path(self, view: View, arrival: Arrival) -> None:
        for name in arrival.file, tagged(arrival.file, arrival.spool.sha256):
            arrival.path = store_path(arrival.vehicle, name)
            chain = await view.walk(parts := split(arrival.path))
            if chain and len(chain) <= len(parts) and chain[-1]["kind"] == CONTAINER:
                return
            found = await self._files.stat(arrival.path)
            if found is None or found.sha256 == arrival.spool.sha256:
                arrival.is_new = found is None
                return


def store_path(vehicle: int, name: str) -> str:
    return f"/vehicles/{vehicle}/products/{name}"


def tagged(file: str, sha256: str) -> str:
    """The name under which to store a product if another product has its name."""
    suffix = shorten(PurePosixPath(file).suffix, 20)
    tail = f"~{sha256[:_TAG_DIGITS]}{suffix}"
    return shorten(file.removesuffix(suffix), MAX_PATH_BYTES - len(tail.encode())) + tail
