"""Asking each server and service whether it is well."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from downrange_cli.stack.processes import Program
from downrange_runtime.bus import Bus
from downrange_runtime.commands import Health, health_of
from downrange_runtime.database import Database
from downrange_runtime.errors import DiskFullError, DownrangeError, UnavailableError
from downrange_runtime.requests import Requester

PROBE_TIMEOUT_S = 3
START_TIMEOUT_S = 120


async def ask_mongodb(url: str) -> None:
    async with Database(url, "admin", timeout_s=1) as database:
        await database.ping()


async def ask_rabbitmq(url: str) -> None:
    async with Bus(url) as bus:
        await bus.prove(PROBE_TIMEOUT_S)


async def ask_service(amqp_url: str, name: str) -> Health:
    async with Bus(amqp_url) as bus:
        requester = Requester(bus)
        try:
            answer = await requester.ask(health_of(name, PROBE_TIMEOUT_S))
        finally:
            await requester.close()
    # A service that only lacks disk space counts as started: it answers reads and deletes.
    if not answer["ok"] and set(answer.get("codes", ())) != {DiskFullError.code}:
        raise UnavailableError("; ".join(answer["problems"]))
    return answer


async def problem(probe: Callable[[], Awaitable[object]]) -> str | None:
    try:
        await asyncio.wait_for(probe(), 2 * PROBE_TIMEOUT_S)
    except DownrangeError as error:
        return str(error)
    except TimeoutError:
        return "it does not answer"
    return None


async def until_ready(program: Program) -> None:
    deadline = time.monotonic() + START_TIMEOUT_S
    while program.probe and (cause := await problem(program.probe)):
        if program.has_exited() or time.monotonic() > deadline:
            what = "ended as it started" if program.has_exited() else f"is not ready: {cause}"
            raise DownrangeError(
                f"{program.name} {what}. From its log, {program.log}:\n{program.last_words()}"
            )
        await asyncio.sleep(0.1)
