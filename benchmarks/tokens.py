"""What checking a token adds to a request, with the most tokens that a gateway may have.

A gateway cannot be run without its guard, and finding one route takes longer than finding another.
So this calls an application of one route, with and without the guard, and with no network.
"""

import asyncio
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator

from fastapi import Depends, FastAPI
from starlette.types import Message

from benchmarks.harness import Stack, fresh_stack, require, row
from downrange_gateway.auth import Guard, require_right
from downrange_gateway.people.office import Office
from downrange_gateway.people.tokens import MOST_TOKENS
from downrange_gateway.rights import Who, needs
from downrange_runtime.environment import Environment
from downrange_runtime.service import Service
from downrange_runtime.settings import load_settings

SECONDS = 3
ROUTE = "/vehicles/{vehicle}"


def _applications(office: Office) -> tuple[FastAPI, FastAPI]:
    bare, guarded = FastAPI(), FastAPI(dependencies=[Depends(require_right)])
    guarded.add_middleware(Guard, keyring=office.keyring, audit=office.audit)

    @bare.get(ROUTE)
    async def answer_anyone(vehicle: int) -> int:
        return vehicle

    @guarded.get(ROUTE)
    @needs("read")
    async def answer_bearer(vehicle: int, _: Who) -> int:
        return vehicle

    return bare, guarded


async def _took_ms(app: FastAPI, token: str) -> float:
    async def receive() -> Message:
        return {"type": "http.request"}

    async def send(message: Message) -> None:
        require(message.get("status", 200) == 200, "the request is allowed")

    scope = {"type": "http", "method": "GET", "path": "/vehicles/7", "query_string": b""}
    headers = [(b"authorization", f"Bearer {token}".encode())]
    began = time.perf_counter()
    await app(scope | {"headers": headers}, receive, send)
    took_ms = 1000 * (time.perf_counter() - began)
    # The tokens are read anew meanwhile, as in a gateway.
    await asyncio.sleep(0)
    return took_ms


async def _measure(stack: Stack, seconds: float) -> list[tuple[float, float]]:
    async with stack.client() as client:
        for number in range(MOST_TOKENS):
            token = (await client.tokens.create(f"t{number}", "read", vehicles=[7]))["token"]
    given = {k.removeprefix("DOWNRANGE_").lower(): v for k, v in stack.variables.items()}
    service, turns = Service("gateway", Environment(**given), load_settings(None)), []
    async with service.closing:
        await (office := Office(service)).open()
        bare, guarded = _applications(office)
        end = time.monotonic() + seconds
        # They take turns, so that a busy moment slows both alike.
        while time.monotonic() < end:
            turns.append((await _took_ms(bare, token), await _took_ms(guarded, token)))
    return turns


def tokens(arguments: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        turns = asyncio.run(_measure(stack, SECONDS * arguments.runs))
    bare, guarded = zip(*turns, strict=True)
    for label, average in ("median", statistics.median), ("mean", statistics.fmean):
        yield row(f"a request with no check, {label} ms", average(bare))
        yield row(f"a named token adds, {label} ms", average(guarded) - average(bare), at_most=1)


PARTS = {"tokens": tokens}
