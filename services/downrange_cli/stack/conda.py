"""Installs one package of conda-forge, with all that it needs, into a folder.

It runs as a process of its own, because the solver's threads and memory would outlast the work.
On standard output it gives the version that it installed, or else the cause of its failure.
"""

import asyncio
import os
import sys
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path
from typing import TypeVar

import httpx
import rattler

from downrange_cli.output import Advance, progress

T = TypeVar("T")
# A network that drops our packets would otherwise keep us waiting for ever.
CONNECT_S, MOST_SILENCE_S = 10, 120


class _Downloads(rattler.InstallerReporter):
    def __init__(self) -> None:
        self.heard_at = time.monotonic()
        self.advance: Advance = lambda done, note="": None
        self._bytes: dict[int, int] = {}

    def on_download_start(self, cache_entry: int) -> int:
        self._bytes[download := len(self._bytes)] = 0
        return download

    def on_download_progress(self, download_idx: int, progress: int, total: int | None) -> None:
        self.heard_at, self._bytes[download_idx] = time.monotonic(), progress
        done = sum(self._bytes.values())
        self.advance(done, f"{done / 2**20:.0f} MiB")

    def on_transaction_operation_complete(self, operation: int) -> None:
        self.heard_at = time.monotonic()

    async def unless_silent(self, work: Awaitable[T]) -> T:
        task = asyncio.ensure_future(work)
        while not (await asyncio.wait([task], timeout=1))[0]:
            if time.monotonic() - self.heard_at > MOST_SILENCE_S:
                raise TimeoutError(f"nothing came for {MOST_SILENCE_S} s")
        return task.result()


def _require_answer(channel: str) -> None:
    """Fail early if unreachable: the solver retries for minutes. It reports other failures."""
    try:
        httpx.head(rattler.Channel(channel).base_url, timeout=CONNECT_S)
    except httpx.ConnectTimeout:
        raise TimeoutError(f"it did not answer within {CONNECT_S} s") from None
    except Exception:
        return


async def install(channel: str, package: str, series: str, folder: Path) -> str:
    _require_answer(channel)
    downloads = _Downloads()  # type: ignore[abstract]  # The other steps are meant to do nothing.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        solving = rattler.solve(
            [channel],
            [f"{package} {series}.*"],
            gateway=rattler.Gateway(cache_dir=Path(scratch, "index")),
            virtual_packages=rattler.VirtualPackage.detect(),
        )
        records = await downloads.unless_silent(solving)
        with progress(package, sum(each.size or 0 for each in records)) as downloads.advance:
            await downloads.unless_silent(
                rattler.install(records, folder, Path(scratch, "packages"), reporter=downloads)
            )
    return next(str(each.version) for each in records if each.name.normalized == package)


async def _main(channel: str, package: str, series: str, folder: str) -> None:
    try:
        said, status = await install(channel, package, series, Path(folder)), 0
    except Exception as error:
        # The library gives a chain of causes, and the last is the one to act on.
        said, status = " ".join(str(error).rpartition("Caused by:")[2].split()) or repr(error), 1
    print(said, flush=True)
    # The library's threads may call into an interpreter that is shutting down, and crash it.
    os._exit(status)


if __name__ == "__main__":
    asyncio.run(_main(*sys.argv[1:]))
