"""The ground store: reading a size, settling, validating, and large and small files."""

import asyncio
import hashlib
import os
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Stack, fresh_stack, require, row
from downrange import Client, Event
from downrange_files import Files
from downrange_runtime.environment import Environment
from downrange_runtime.events import publish_event
from downrange_runtime.service import Service
from downrange_runtime.settings import Settings

LARGE_BYTES = 2 * 10**9


def six_deep(top: str, count: int) -> list[dict[str, Any]]:
    """Files of 1, 2, 3… bytes, spread over 243 containers at the sixth level."""
    paths = ("/".join(str(n // 3**level % 3) for level in range(5)) for n in range(count))
    return [{"path": f"{top}/{path}/{n}", "size": n + 1} for n, path in enumerate(paths)]


async def _settled(client: Client, top: str, count: int, started: float) -> float:
    await client.store.settle()
    require(await client.store.du(top) == count * (count + 1) // 2, f"the size of {top}")
    return time.perf_counter() - started


async def _settle(stack: Stack) -> list[list[str]]:
    async with stack.client() as client:
        started, files = time.perf_counter(), six_deep("/events", 10_000)
        for at in range(0, len(files), 200):
            events = (
                Event(source="/bench", type="artifact.announced", data=each)
                for each in files[at : at + 200]
            )
            await asyncio.gather(*(publish_event(client.bus, each) for each in events))
        singly = await _settled(client, "/events", 10_000, started)
        started = time.perf_counter()
        await client.store.announce(six_deep("/lists", 10_000))
        in_lists = await _settled(client, "/lists", 10_000, started)
    return [
        row("10,000 artifacts six deep, one event each, settled, s (goal 15)", singly),
        row("the same by `client.store.announce`, s (goal 15)", in_lists),
    ]


def settling(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        yield from asyncio.run(_settle(stack))


async def _du_ms(stack: Stack, top: str, count: int) -> float:
    timings = []
    async with stack.client() as client:
        await client.store.announce({"path": f"{top}/{n}", "size": n + 1} for n in range(count))
        await _settled(client, top, count, 0)
        for _ in range(200):
            started = time.perf_counter()
            await client.store.du(top)
            timings.append(time.perf_counter() - started)
    return 1000 * statistics.median(timings)


def many_files(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        few = asyncio.run(_du_ms(stack, "/few", 1_000))
        many = asyncio.run(_du_ms(stack, "/many", 100_000))
        yield row("a container's size at 100,000 files, ms", many, few, "1,000 files")
        run = stack.run("quota", "validate")
        require((run.answer["data_nodes"], run.answer["found"]) == (101_000, 0), "the validation")
        yield row("validate 101,000 nodes, s (goal 30)", run.seconds)
        yield row("quota service, peak MB (goal 300)", stack.peak_mb("quota"))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def large_file(_: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-file-") as scratch, fresh_stack() as stack:
        source, back = Path(scratch, "in"), Path(scratch, "out")
        with source.open("wb") as file:
            for _block in range(LARGE_BYTES // 10**7):
                file.write(os.urandom(10**7))
        put = stack.run("store", "put", source, "/large")
        get = stack.run("store", "get", "/large", back)
        require(_sha256(back) == _sha256(source), "the file's bytes")
        yield row("2 GB in, MB/s", LARGE_BYTES / 1e6 / put.seconds)
        yield row("2 GB out, MB/s", LARGE_BYTES / 1e6 / get.seconds)
        yield row("command, peak MB (goal 300)", max(put.peak_mb, get.peak_mb))
        yield row("gateway, peak MB (goal 300)", stack.peak_mb("gateway"))


async def _puts_a_second(variables: dict[str, str], at_once: int) -> float:
    urls: Any = {name: variables[f"DOWNRANGE_{name.upper()}"] for name in ("amqp_url", "mongo_url")}
    service, count = Service("bench", Environment(**urls), Settings()), 100 * at_once
    remaining = iter(range(count))

    async def content() -> AsyncIterator[bytes]:
        yield bytes(1_000)

    async def writer() -> None:
        for n in remaining:
            await files.put(f"/vehicles/{at_once}/products/{n}", content(), size=1_000)

    async with service.closing, Client(amqp_url=urls["amqp_url"]) as client:
        files, started = await Files.open(service, client.requester), time.perf_counter()
        await asyncio.gather(*(writer() for _ in range(at_once)))
        return count / (time.perf_counter() - started)


def small_files(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        stack.run("quota", "set", "/vehicles", "1GB")
        variables = stack.run("env").answer
        for at_once in 1, 4, 16:
            rate = asyncio.run(_puts_a_second(variables, at_once))
            yield row(f"1 kB files a second under a quota, {at_once} at a time", rate)


PARTS = {
    "store-settle": settling,
    "store-many": many_files,
    "store-large": large_file,
    "store-small": small_files,
}
