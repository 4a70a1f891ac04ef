"""Checked products into the store, side by side but as if one after another."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from downrange_catalog.receiver.checking import Spool
from downrange_files import Files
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
    """Once a quota has refused one of a sender's files, none of its later ones may pass it."""
    path: str = ""
    is_new: bool = True
    refusal: RefusedError | None = None
    _admitted: "asyncio.Future[bool]" = field(default_factory=asyncio.Future)


class _OutOfTurnError(Exception):
    pass


class Storer:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._refused: dict[int, tuple[str, RefusedError]] = {}

    async def has(self, path: str, sha256: str | None) -> bool:
        found = await self._files.stat(path)
        return found is not None and found.sha256 == sha256

    async def store(self, arrivals: Sequence[Arrival]) -> None:
        """Gives each its `path` or its `refusal`."""
        wave: list[Arrival] = []
        for arrival in arrivals:
            if any((each.vehicle, each.file) == (arrival.vehicle, arrival.file) for each in wave):
                await self._store_together(wave)
                wave = []
            wave.append(arrival)
        await self._store_together(wave)

    async def _store_together(self, wave: list[Arrival]) -> None:
        done = await run_together(*(self._try(each, wave[:n]) for n, each in enumerate(wave)))
        # They raced for the last of a quota, and the order must decide.
        for arrival, is_done in zip(wave, done, strict=True):
            if not is_done:
                await self._store(arrival, [])
                if arrival.sender and (refusal := arrival.refusal) and _is_full(refusal):
                    self._refused[arrival.vehicle] = arrival.sender, refusal

    async def _try(self, arrival: Arrival, ahead: list[Arrival]) -> bool:
        try:
            await self._store(arrival, [each for each in ahead if each.vehicle == arrival.vehicle])
            done = not (arrival.refusal and _is_full(arrival.refusal))
        except _OutOfTurnError:
            done = False
        if not arrival._admitted.done():
            arrival._admitted.set_result(done)
        return done

    async def _store(self, arrival: Arrival, ahead: list[Arrival]) -> None:
        async def chunks() -> AsyncIterator[bytes]:
            # The store asks for the first chunk once it has reserved the space.
            if not arrival._admitted.done():
                arrival._admitted.set_result(True)
            for each in ahead:
                if not await asyncio.shield(each._admitted):
                    raise _OutOfTurnError
            for block in arrival.spool.blocks():
                yield block

        sender, refusal = self._refused.get(arrival.vehicle, ("", None))
        arrival.refusal = refusal if sender == arrival.sender else None
        try:
            if not arrival.refusal:
                await self._choose_path(arrival)
                if arrival.is_new:
                    await self._files.put(arrival.path, chunks(), size=arrival.spool.size)
        except (RefusedError, FormatError) as error:
            arrival.refusal = as_refusal(error)

    async def _choose_path(self, arrival: Arrival) -> None:
        for name in arrival.file, tagged(arrival.file, arrival.spool.sha256):
            arrival.path = f"/vehicles/{arrival.vehicle}/products/{name}"
            found = await self._files.stat(arrival.path)
            if found is None or found.sha256 == arrival.spool.sha256:
                arrival.is_new = found is None
                return


def tagged(file: str, sha256: str) -> str:
    """The name for a product whose own is taken by another."""
    suffix = shorten(PurePosixPath(file).suffix, 20)
    tail = f"~{sha256[:_TAG_DIGITS]}{suffix}"
    return shorten(file.removesuffix(suffix), MAX_PATH_BYTES - len(tail.encode())) + tail


def _is_full(refusal: RefusedError) -> bool:
    return refusal.code == QUOTA_EXCEEDED
